//! NUMA nodes, persistent memory, cgroup v2 and swap, under a real kernel. `tests/vm/test machine`
//! runs this on an emulated machine that has them: nodes 1 and 2 have no CPUs, node 2 is the nearer,
//! `/pmem` is mounted with DAX, and `/dev/ram0` is a disk of 128 MiB to swap to.

use std::fs;
use std::process::Command;
use std::time::Duration;

use kv_tests::cgroup::Cgroup;
use kv_tests::{Daemon, Process, assert_mentions, pattern, wait_until};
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

/// Microseconds in which tasks have waited for memory, anywhere on the machine.
fn stalled_micros() -> u64 {
    let pressure = fs::read_to_string("/proc/pressure/memory").unwrap();
    pressure.split_whitespace().find_map(|word| word.strip_prefix("total=")?.parse().ok()).unwrap()
}

/// A program that takes this much memory in the cgroup, and leaves it in a file.
fn neighbour(cgroup: &Cgroup, daemon: &Daemon, mib: u64) -> Command {
    let mut command = cgroup.shell(daemon);
    command.args(["dd", "if=/dev/zero", "bs=64k", "conv=notrunc", "oflag=append"]);
    command.arg(format!("count={}", mib * 16));
    command.arg(format!("of={}", daemon.path("taken").display()));
    command
}

#[test]
fn an_elastic_cache_yields_only_to_those_that_it_can_help() {
    needs_the_emulator!();
    let shared = Cgroup::new(128).unwrap();
    let (ours, theirs) = (shared.inner("ours"), shared.inner("theirs"));
    let mut daemon = Daemon::new("--elastic -m64");
    ours.start(&mut daemon);
    let client = daemon.attach();
    let stat = |name| client.stats().unwrap().get(name).unwrap();
    wait_until("it has memory", || stat("held_bytes") > 32 << 20);
    (0..600).for_each(|key| client.set(key.to_string(), [7; 50_000]).unwrap());

    theirs.set("memory.high", 2 << 20).unwrap();
    let (held, before) = (stat("held_bytes"), stalled_micros());
    let throttled = Process::spawn(&mut neighbour(&theirs, &daemon, 16));
    wait_until("the neighbour has stalled at its own limit", || {
        // The kernel loses the stalls between two readings that are less than a tick apart.
        std::thread::sleep(Duration::from_millis(200));
        stalled_micros() > before + 3_000_000
    });
    assert!(stat("held_bytes") >= held && stat("curr_items") == 600);
    drop(throttled);

    theirs.set("memory.high", 1 << 30).unwrap();
    while daemon.path("taken").metadata().unwrap().len() < 88 << 20 {
        wait_until("there is room", || shared.get("memory.current") < 116 << 20);
        Process::run(&mut neighbour(&theirs, &daemon, 6)).success();
    }
    wait_until("the cache has given way", || stat("curr_items") < 600);
    daemon.assert_sound();
}

#[test]
fn swap_counts_as_far_as_the_cgroup_may_use_it() {
    needs_the_emulator!();
    let run = |program| Process::run(Command::new(program).arg("/dev/ram0")).success();
    run("mkswap");
    run("swapon");
    let outer = Cgroup::new(40).unwrap();
    let (ours, mut daemon) = (outer.inner("ours"), Daemon::new("-m56"));
    for (outer_mib, our_mib) in [(0, 128), (128, 0), (128, 8)] {
        outer.set("memory.swap.max", outer_mib << 20).unwrap();
        ours.set("memory.swap.max", our_mib << 20).unwrap();
        let refusal = Process::run(&mut ours.around(&daemon)).failure(1);
        assert_mentions(refusal, &["needs 56", "of memory left"]);
    }
    ours.set("memory.swap.max", 128 << 20).unwrap();
    ours.start(&mut daemon);
    let client = daemon.attach();
    (0..450).for_each(|key| client.set(key.to_string(), pattern(key, 100_000)).unwrap());
    for key in 0..450 {
        assert!(client.get(key.to_string()).unwrap().unwrap().value == pattern(key, 100_000));
    }
    assert!(ours.get("memory.swap.current") > 0);
    drop((client, daemon));
    run("swapoff");
}
