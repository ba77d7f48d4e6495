//! Restores under the memory limit that was enough for running.

use std::fs;

use kv_tests::cgroup::Cgroup;
use kv_tests::{Daemon, skip};
use tempfile::TempDir;

/// With its backup on a disk, since files in memory would count against the cgroup.
fn started(flags: &str) -> (Daemon, TempDir) {
    let backup = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    (Daemon::start(&format!("{flags} --backup {}", backup.path().display())), backup)
}

/// Returns how many items there were before, and how many there are now.
fn reboot(cgroup: &Cgroup, daemon: &mut Daemon) -> (u64, u64) {
    daemon.attach().sync().unwrap();
    let before = daemon.stat("curr_items");
    daemon.kill();
    fs::remove_dir_all(daemon.dir()).unwrap();
    cgroup.start(daemon);
    (before, daemon.stat("curr_items"))
}

#[test]
fn short_lived_keys_do_not_add_up() {
    const KEYS: u32 = 2_000_000;
    const KEPT: u32 = 50_000;
    let Some(cgroup) = Cgroup::new(42) else { return skip("it needs to make a memory cgroup") };
    let (mut daemon, _backup) = started("-m8 -M --backup-ratio 100");
    let client = daemon.attach();
    client.set("oldest", "v").unwrap();
    for number in 0..KEYS {
        client.set(number.to_le_bytes(), "v").unwrap();
        client.delete(number.wrapping_sub(KEPT).to_le_bytes()).unwrap();
    }
    drop(client);
    let items = u64::from(KEPT) + 1;
    assert_eq!(reboot(&cgroup, &mut daemon), (items, items));
    assert!(daemon.attach().contains("oldest").unwrap());
}

#[test]
fn an_elastic_cache_with_less_memory_than_before_takes_what_there_is() {
    let Some(cgroup) = Cgroup::new(56) else { return skip("it needs to make a memory cgroup") };
    let (mut daemon, _backup) = started("-m96 --elastic");
    let client = daemon.attach();
    (0..800_000u32).for_each(|number| client.set(number.to_le_bytes(), [7; 50]).unwrap());
    drop(client);
    let (before, after) = reboot(&cgroup, &mut daemon);
    assert!((150_000..before).contains(&after), "{after} of {before}");
    assert!(daemon.log().contains("left out"));
}
