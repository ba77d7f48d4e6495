//! The bookkeeper, the machine or the heap file goes away.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use kv_tests::ledger::Ledger;
use kv_tests::{Daemon, assert_mentions, wait_until};

/// Where the header says in which boot the heap was last kept.
const BOOT_ID_OFFSET: u64 = 384;

fn pretend_reboot(daemon: &Daemon) {
    let heap = File::options().write(true).open(daemon.heap()).unwrap();
    heap.write_all_at(&[0xb0; 16], BOOT_ID_OFFSET).unwrap();
}

fn on_disk() -> Daemon {
    let mut daemon =
        Daemon::inside(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), "-m8");
    daemon.revive();
    daemon
}

#[test]
fn clients_go_on_without_a_bookkeeper_and_a_new_one_takes_them_over() {
    let mut daemon = Daemon::start("-m8 -M");
    let path = daemon.path("ledger");
    let (ledger, mut worker) = (Ledger::create(&path, false), daemon.worker());
    daemon.kill();
    worker.order(&format!("load ledger {} 0 1 50000", path.display()));
    daemon.revive();
    assert_eq!(daemon.clients()[0]["pid"], worker.process.pid());
    worker.order(&format!("load ledger {} 0 2 50000", path.display()));
    assert_eq!(ledger.steps()[0], 100_000);
    ledger.verify_all(&daemon.attach());
}

#[test]
fn after_a_clean_shutdown_a_heap_on_disk_outlasts_a_reboot() {
    let mut daemon = on_disk();
    let path = daemon.path("ledger");
    let ledger = Ledger::create(&path, false);
    daemon.worker().order(&format!("load ledger {} 0 1 3000", path.display()));
    daemon.terminate();
    pretend_reboot(&daemon);
    daemon.revive();
    ledger.verify_all(&daemon.attach());
}

#[test]
fn after_a_power_cut_a_heap_is_not_trusted() {
    for shut_down_first in [false, true] {
        let mut daemon = on_disk();
        let mut worker = daemon.worker();
        if shut_down_first {
            daemon.terminate()
        } else {
            daemon.kill()
        }
        // A client that outlives a clean shutdown takes the heap's clean mark away.
        worker.order("set key value");
        assert_eq!(worker.ask("at Committed kill set key newer"), "");
        pretend_reboot(&daemon);
        daemon.revive();
        assert_mentions(daemon.log(), &["not shut down cleanly", "starting empty"]);
        daemon.kvctl("get key").failure(1);
        daemon.kvctl("set key fresh").success();
    }
}

#[test]
fn clients_follow_a_heap_that_is_deleted_or_replaced() {
    let removals: [fn(&Daemon); 4] = [
        |daemon| fs::remove_file(daemon.heap()).unwrap(),
        |daemon| fs::rename(daemon.heap(), daemon.path("moved")).unwrap(),
        |daemon| fs::rename(daemon.dir(), daemon.path("moved")).unwrap(),
        |daemon| {
            fs::copy(daemon.heap(), daemon.path("copy")).unwrap();
            fs::rename(daemon.path("copy"), daemon.heap()).unwrap();
        },
    ];
    for (remove, with_bookkeeper) in
        removals.iter().flat_map(|remove| [(remove, true), (remove, false)])
    {
        let mut daemon = Daemon::start("-m8");
        let (mut direct, mut guarded) = (daemon.worker(), daemon.new_worker());
        guarded.order("attach guarded; set key old");
        if !with_bookkeeper {
            daemon.kill();
        }
        remove(&daemon);
        if !with_bookkeeper {
            daemon.revive();
        }
        wait_until("there is a new heap", || daemon.kvctl("get key").code == Some(1));
        daemon.kvctl("set key new").success();
        assert_eq!([direct.ask("get key"), guarded.ask("get key")], ["new", "new"]);
        direct.order("set n 1");
        assert_eq!(guarded.ask("incr n"), "2");
    }
}

#[test]
fn a_deleted_heap_with_no_successor_is_not_used() {
    let mut daemon = Daemon::start("-m8");
    let mut worker = daemon.worker();
    daemon.kill();
    fs::remove_file(daemon.heap()).unwrap();
    wait_until("the client notices", || worker.ask("set key value").contains("no bookkeeper"));
}

#[test]
fn another_size_keeps_the_items_and_the_clients() {
    let mut daemon = Daemon::start("-m16 -M");
    let path = daemon.path("ledger");
    let (ledger, mut worker) = (Ledger::create(&path, false), daemon.worker());
    for mib in [40, 8, 16] {
        worker.order(&format!("load ledger {} 0 {mib} 5000", path.display()));
        daemon.flags = format!("-m{mib} -M");
        daemon.revive();
        assert_eq!(daemon.stat("limit_maxbytes"), mib << 20);
        ledger.verify_all(&daemon.attach());
    }
    worker.order("load fill 1 100000 2000 10000");
    daemon.terminate();
    daemon.flags = "-m8 -M".into();
    assert_mentions(daemon.refusal(), &["keeps its size", "do not fit"]);
    worker.order(&format!("load ledger {} 0 1 5000", path.display()));
}
