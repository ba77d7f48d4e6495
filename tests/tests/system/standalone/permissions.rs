//! With no bookkeeper, the file's permissions decide who gets in.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;

use kv_tests::{Daemon, Worker, assert_mentions, needs_root};

use super::{creator, made};

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Not attached yet.
fn user(daemon: &Daemon, ids: &str) -> Worker {
    let mut worker = creator(daemon, "8m");
    worker.order(&format!("host become {ids}"));
    worker
}

#[test]
fn only_the_owner_gets_in_until_the_mode_says_otherwise() {
    needs_root!();
    let (daemon, cache) = made();
    cache.set("key", "value").unwrap();
    assert_eq!(daemon.heap().metadata().unwrap().mode() & 0o7777, 0o600);
    assert_mentions(user(&daemon, "7001").ask("attach"), &["no permission", "default.heap"]);

    chmod(&daemon.heap(), 0o644);
    let mut reader = user(&daemon, "7001");
    reader.order("attach");
    assert_eq!(reader.ask("get key"), "value");
    assert_mentions(reader.ask("set key mine"), &["may only read"]);

    chmod(&daemon.heap(), 0o666);
    user(&daemon, "7001").order("attach; set key mine");
    assert_eq!(reader.ask("get key"), "mine");
}

#[test]
fn a_folder_that_is_meant_for_a_group_shares_the_heap_with_it() {
    needs_root!();
    let daemon = Daemon::new("");
    fs::create_dir(daemon.dir()).unwrap();
    assert_mentions(user(&daemon, "7001").ask("attach"), &["no permission", "cannot create"]);
    chown(daemon.dir(), None, Some(7100)).unwrap();
    chmod(&daemon.dir(), 0o2775);
    user(&daemon, "7001 7100").order("attach; set n 1");
    user(&daemon, "7002 7100").order("attach; set n 2");
    assert_mentions(user(&daemon, "7003").ask("attach"), &["no permission"]);
}

#[test]
fn workers_that_drop_privileges_get_in_if_the_folder_is_theirs() {
    needs_root!();
    for (owner, reply) in [(7001, "2"), (0, "no permission")] {
        let daemon = Daemon::new("");
        fs::create_dir(daemon.dir()).unwrap();
        chown(daemon.dir(), Some(owner), None).unwrap();
        let mut server = creator(&daemon, "8m");
        server.order("attach; set n 1; host fork; host become 7001; host close-descriptors");
        assert_mentions(server.ask("incr n"), &[reply]);
    }
}

#[test]
fn a_strangers_heap_in_a_folder_that_is_open_to_all_is_refused() {
    needs_root!();
    let daemon = Daemon::new("");
    fs::create_dir(daemon.dir()).unwrap();
    chmod(&daemon.dir(), 0o1777);
    user(&daemon, "7001").order("attach; set key planted");
    chmod(&daemon.heap(), 0o666);
    assert_mentions(user(&daemon, "7002").ask("attach"), &["user 7001", "anyone could have"]);
    user(&daemon, "7001").order("attach");
}
