//! NUMA nodes and persistent memory, under a real kernel. `tests/vm/test machine` runs this on an
//! emulated machine that has them: nodes 1 and 2 have no CPUs, node 2 is the nearer, and `/pmem` is
//! mounted with DAX.

use std::fs;

use kv_tests::{Daemon, assert_mentions, pattern};
use nix::mount::{MsFlags, mount, umount};

macro_rules! needs_the_emulator {
    () => {
        if std::env::var_os("KV_TEST_EMULATED").is_none() {
            return kv_tests::announce_skip("it runs in tests/vm/test machine");
        }
    };
}

/// The MiB of shared memory on each node.
fn shared_mib() -> [u64; 3] {
    // The kernel folds its counts in lazily.
    fs::write("/proc/sys/vm/stat_refresh", "1").unwrap();
    [0, 1, 2].map(|node| {
        let facts =
            fs::read_to_string(format!("/sys/devices/system/node/node{node}/meminfo")).unwrap();
        let kib = facts.split_whitespace().skip_while(|&word| word != "Shmem:").nth(1).unwrap();
        (kib.parse::<u64>().unwrap() + 512) >> 10
    })
}

#[test]
fn the_slow_tier_lies_on_the_nodes_that_were_asked_for() {
    needs_the_emulator!();
    let flags = |flags| format!("-m8 --placement slow --slow-tier nodes:{flags}");
    for (nodes, expected) in
        [("auto --slow-tier-size 32", [0, 32]), ("1 --slow-tier-size 32", [32, 0])]
    {
        let daemon = Daemon::start(&flags(nodes));
        daemon.worker().order("load fill 1 1000 10000 1000");
        assert_eq!(shared_mib()[1..], expected);
        assert!(daemon.stat("slow_bytes") > 1 << 20);
    }
    assert_mentions(
        Daemon::new(&flags("1-2 --slow-tier-size 300")).refusal(),
        &["--slow-tier-spill"],
    );
    assert_mentions(
        Daemon::new(&flags("3 --slow-tier-size 8")).refusal(),
        &["only the NUMA nodes"],
    );
    let _daemon = Daemon::start(&flags("1-2 --slow-tier-size 300 --slow-tier-spill"));
    let [_, far, near] = shared_mib();
    assert!(near > far && (299..=300).contains(&(near + far)), "{near} {far}");
}

#[test]
fn a_heap_on_persistent_memory_is_trusted_after_an_outage() {
    needs_the_emulator!();
    const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";
    let mut daemon = Daemon::inside(tempfile::tempdir_in("/pmem").unwrap(), "-m16 -M");
    daemon.revive();
    let mut doomed = daemon.worker_with("KV_CRASH_AT", "Committed:2", "attach; set first 1");
    let maps = fs::read_to_string(format!("/proc/{}/smaps", doomed.process.pid())).unwrap();
    let heap =
        maps.lines().skip_while(|line| !(line.contains(" rw-s ") && line.ends_with(".heap")));
    assert_mentions(heap.clone().find(|line| line.starts_with("VmFlags")).unwrap(), &[" sf"]);
    assert_eq!(daemon.stat("persistent"), 1);
    daemon.attach().set("large", pattern(1, 500_000)).unwrap();
    daemon.kill();
    assert_eq!(doomed.ask("set second 2"), "");

    // The kernel forgets the file, and the next bookkeeper sees another boot.
    let none = None::<&str>;
    umount("/pmem")
        .and_then(|()| {
            mount(Some("/dev/pmem0"), "/pmem", Some("ext4"), MsFlags::empty(), Some("dax"))
        })
        .unwrap();
    fs::write("/tmp/boot_id", "00000000-0000-0000-0000-000000000001\n").unwrap();
    mount(Some("/tmp/boot_id"), BOOT_ID, none, MsFlags::MS_BIND, none).unwrap();
    daemon.revive();
    let mut worker = daemon.worker();
    assert_eq!([worker.ask("get first"), worker.ask("get second")], ["1", "2"]);
    worker.order("set second 3");
    daemon.kvctl("config set memory-limit 24").success();
    assert!(daemon.attach().get("large").unwrap().unwrap().value == pattern(1, 500_000));
    assert_eq!(daemon.stat("persistent"), 1);
    daemon.assert_sound();
    umount(BOOT_ID).unwrap();
}
