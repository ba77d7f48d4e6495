//! Random bytes over a heap that is in use.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use kv_tests::ledger::{Ledger, WRITERS};
use kv_tests::{Daemon, assert_mentions, pattern, setting};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

const HEAP_BYTES: u64 = 8 << 20;
/// The header and the fixed tables are a small part of the heap, so they get their own share.
const TARGETS: [u64; 4] = [512, 32 << 10, 320 << 10, HEAP_BYTES];

fn scribble(daemon: &Daemon, offset: u64, bytes: &[u8]) {
    let bytes = &bytes[..bytes.len().min((HEAP_BYTES - offset) as usize)];
    File::options().write(true).open(daemon.heap()).unwrap().write_all_at(bytes, offset).unwrap();
}

fn fill(daemon: &Daemon) -> Ledger {
    let path = daemon.path("ledger");
    let (ledger, mut worker) = (Ledger::create(&path, true), daemon.worker());
    (0..WRITERS).for_each(|writer| {
        worker.order(&format!("load ledger {} {writer} 1 2000", path.display()))
    });
    ledger
}

#[test]
fn nobody_crashes_or_hangs_and_repair_makes_it_sound() {
    let first = setting("KV_TEST_SEED", 0);
    for seed in first..first + setting("KV_TEST_DAMAGES", 40) {
        println!("KV_TEST_SEED={seed}");
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut daemon = Daemon::start(["-m8", "-m8 -M"][seed as usize % 2]);
        fill(&daemon);
        let mut workers = ["attach", "attach", "attach guarded"].map(|attach| {
            let mut worker = daemon.worker_with("KV_LOCK_TIMEOUT_MS", "2", attach);
            worker.tell(&format!("load everything {} 6000", rng.random::<u64>()));
            worker
        });
        for _ in 0..rng.random_range(1..30) {
            let end = TARGETS[rng.random_range(0..TARGETS.len())];
            let longest = 2 << rng.random_range(0..17);
            let bytes = pattern(rng.random(), rng.random_range(1..longest).min(end as usize / 8));
            // One copy of the superblock is spared, since without any it is a foreign file.
            scribble(&daemon, rng.random_range(128..end), &bytes);
        }
        workers.iter_mut().for_each(|worker| assert_eq!(worker.hear(), "ok"));
        assert!(!daemon.process().has_ended() && !daemon.log().contains("panicked"));
        daemon.kvctl("check --repair").success();
        daemon.kvctl("flush").success();
        daemon.worker().order("load fill 1 2000 2000 20000");
        daemon.assert_sound();
    }
}

#[test]
fn verified_reads_never_return_a_damaged_value_and_repair_keeps_the_rest() {
    let daemon = Daemon::start("-m8 -M");
    let (ledger, items) = (fill(&daemon), daemon.stat("curr_items"));
    let mut rng = SmallRng::seed_from_u64(1);
    (0..300)
        .for_each(|_| scribble(&daemon, rng.random_range(320 << 10..HEAP_BYTES), &[rng.random()]));
    ledger.verify_all(&daemon.options().verify_reads(true).attach().unwrap());
    assert!(daemon.stat("damage_found") > 0);
    assert_mentions(daemon.kvctl("check").failure(1), &["damaged", "--repair"]);
    daemon.kvctl("check --repair").success();
    ledger.verify_all(&daemon.attach());
    assert!(daemon.stat("curr_items") >= items - 300);
}

#[test]
fn a_file_is_checked_and_repaired_without_a_bookkeeper() {
    let mut daemon = Daemon::start("-m8");
    daemon.kvctl("set key value").success();
    daemon.terminate();
    scribble(&daemon, 0, &[0xff; 100]);
    assert_mentions(daemon.refusal(), &["kvctl check --repair"]);
    let copy = daemon.path("copy");
    fs::copy(daemon.heap(), &copy).unwrap();
    daemon.kvctl(&format!("check {}", copy.display())).failure(1);
    assert_mentions(
        daemon.kvctl(&format!("check --repair {}", copy.display())).success(),
        &["1 items"],
    );
    fs::rename(copy, daemon.heap()).unwrap();
    daemon.revive();
    assert_eq!(daemon.kvctl("get key").success(), "value");
    assert_mentions(daemon.kvctl("check /etc/passwd").failure(1), &["not a libkv heap"]);
}
