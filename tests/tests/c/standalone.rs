//! C and the drop-in with no bookkeeper.

use kv_tests::c::{compile, linked_to_libkv};
use kv_tests::wire::{Memcached, free_port};
use kv_tests::{Daemon, Process, assert_mentions, wait_until};

use crate::build_dir;
use crate::routing::{explained, shell};

const CREATE: (&str, &str) = ("KV_CREATE", "8m");

#[test]
fn every_call_works_on_a_temporary_cache() {
    let (daemon, dir) = (Daemon::new(""), build_dir());
    let api = compile("tests/programs/api.c", &linked_to_libkv(), dir.path());
    Process::run(daemon.command_for(&api).arg("temporary")).success();
    assert!(!daemon.dir().exists());
}

#[test]
fn the_drop_in_needs_no_listener_and_goes_on_with_a_later_bookkeeper() {
    let (mut daemon, port) = (Daemon::new(""), free_port());
    let mut shell = shell(&daemon, &[CREATE]);
    for name in [daemon.socket().display().to_string(), format!("localhost {port}")] {
        shell.order(&format!("new; server {name}; flush; set-all 50; set key value; child-frees"));
        assert_eq!(
            (shell.ask("get-all 50"), daemon.kvctl("get key").success()),
            ("50 ok".into(), "value".into())
        );
    }
    assert_mentions(explained(&daemon), &[": direct, "]);
    daemon.flags = format!("-m16 -p {port}");
    daemon.revive();
    shell.order("set later 1");
    assert_eq!(
        (shell.ask("get key"), daemon.kvctl("get later").success()),
        ("value ok".into(), "1".into())
    );
}

#[test]
fn it_says_why_it_cannot_make_the_heap() {
    let daemon = Daemon::new("");
    let mut shell = shell(&daemon, &[("KV_CREATE", "1m")]);
    shell.order(&format!("server localhost {}", free_port()));
    assert_mentions(shell.ask("set key value"), &["from 8 MiB"]);
}

#[test]
fn a_server_that_is_restarting_gets_no_stand_in() {
    let (daemon, port) = (Daemon::new(""), free_port());
    let mut other = Daemon::start(&format!("-m8 -p {port}"));
    let mut shell = shell(&daemon, &[CREATE]);
    shell.order(&format!("server 127.0.0.1 {port}; set key value"));
    other.terminate();
    for _ in 0..20 {
        shell.order("set key later");
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    assert!(!daemon.dir().exists());
    other.revive();
    assert_eq!(other.kvctl("get key").success(), "later");
}

#[test]
fn a_memcached_that_takes_the_address_gets_the_calls() {
    let (daemon, port) = (Daemon::new(""), free_port());
    let mut shell = shell(&daemon, &[CREATE]);
    shell.order(&format!("server 127.0.0.1 {port}; set key ours"));
    let _memcached = Memcached::on_port(port);
    wait_until("it has noticed", || shell.ask("get key").starts_with("NOT FOUND"));
}

#[test]
fn a_server_whose_socket_is_out_of_reach_gets_no_stand_in() {
    kv_tests::needs_root!();
    let (daemon, memcached) = (Daemon::new(""), Memcached::start(""));
    let mut shell = shell(&daemon, &[CREATE]);
    shell.order(&format!("become 7001; server {}", memcached.socket().display()));
    assert_mentions(shell.ask("set key value"), &["Permission denied"]);
    assert_mentions(explained(&daemon), &["socket: it does not answer"]);
}
