//! Which server a key reaches, and by which way.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::Command;

use kv_tests::c::compile;
use kv_tests::wire::{Memcached, Wire, free_port};
use kv_tests::{Daemon, Process, Worker, assert_mentions, needs_root, wait_until};
use nix::sched::{CloneFlags, unshare};

use crate::{build_dir, with_drop_in};

const KETAMA: &str = "behavior 3 1";
const BUFFER: &str = "behavior 10 1";
const NO_REPLY: &str = "behavior 26 1";
const TCP_NODELAY: &str = "behavior 1 1";

/// Its standard error goes to the daemon's `explained`.
pub fn shell(daemon: &Daemon, environment: &[(&str, &str)]) -> Worker {
    let dir = build_dir();
    let mut command =
        with_drop_in(daemon, compile("tests/programs/shell.c", "-lmemcached", dir.path()));
    command.env("KV_EXPLAIN", "1").envs(environment.iter().copied());
    command.stderr(File::create(daemon.path("explained")).unwrap());
    Worker::spawn(command)
}

pub fn explained(daemon: &Daemon) -> String {
    fs::read_to_string(daemon.path("explained")).unwrap()
}

#[test]
fn every_name_of_the_bookkeeper_is_direct_and_needs_no_settings() {
    let port = free_port();
    let mut daemon = Daemon::serving(&format!("-m8 -p {port}"));
    let mut shell = shell(&daemon, &[("KV_DIR", "")]);
    let names = [
        format!("127.0.0.1 {port}"),
        format!("localhost {port}"),
        daemon.socket().display().to_string(),
        format!("{} 11211", daemon.socket().display()),
    ];
    names.iter().for_each(|name| shell.order(&format!("new; server {name}; set key first")));
    daemon.process().stop();
    for (number, name) in names.iter().enumerate() {
        shell.order(&format!("new; server {name}; set key {number}; child-frees"));
        assert_eq!(shell.ask("get key"), format!("{number} ok"));
    }
    assert_eq!(explained(&daemon).matches(": direct, ").count(), 3);
}

#[test]
fn in_a_mixed_list_keys_land_where_the_systems_library_puts_them() {
    let (ports, dir) = ([(); 3].map(|()| free_port()), build_dir());
    let mut daemons = [0, 1].map(|index| Daemon::start(&format!("-m8 -p {}", ports[index])));
    let _real = Memcached::on_port(ports[2]);
    let servers = ports.map(|port| format!("server 127.0.0.1 {port}")).join("; ");
    let mut ours = shell(&daemons[0], &[]);
    let mut theirs =
        Worker::spawn(Command::new(compile("tests/programs/shell.c", "-lmemcached", dir.path())));
    for distribution in [TCP_NODELAY, KETAMA] {
        for shell in [&mut theirs, &mut ours] {
            shell.order(&format!("new; {distribution}; {servers}; flush"));
        }
        ours.order("set-all 600");
        assert_eq!(theirs.ask("get-all 600"), "600 ok");
    }
    assert!(daemons.iter().all(|daemon| daemon.attach().keys().count() > 0));
    daemons.iter_mut().for_each(|daemon| daemon.process().stop());
    assert_eq!(ours.ask("get-all 600"), "600 ok");
    ours.order("flush");
    assert_eq!(ours.ask("get-all 600"), "0 ok");
}

#[test]
fn a_restart_goes_unnoticed_but_another_server_at_the_address_does_not() {
    let port = free_port();
    let mut daemon = Daemon::start(&format!("-m8 -p {port}"));
    let mut shell = shell(&daemon, &[]);
    shell.order(&format!("server 127.0.0.1 {port}; set key ours"));
    for restart in [Daemon::terminate, Daemon::revive, Daemon::kill] {
        restart(&mut daemon);
        std::thread::sleep(std::time::Duration::from_millis(20));
        assert_eq!(shell.ask("get key"), "ours ok");
    }
    let _real = Memcached::on_port(port);
    wait_until("it has noticed", || shell.ask("get key").starts_with("NOT FOUND"));
    shell.order("set key theirs");
    assert_eq!(Wire::to_port(port).list("get key")[1], "theirs");
    assert_mentions(explained(&daemon), &["socket: it is not a bookkeeper"]);
}

#[test]
fn the_same_address_in_another_network_namespace_is_another_server() {
    needs_root!();
    let port = free_port();
    let daemon = Daemon::start(&format!("-m8 -p {port}"));
    let mut command = Command::new("sh");
    command.args([
        "-c",
        &format!("ip link set lo up && exec memcached -u root -l 127.0.0.1 -p {port}"),
    ]);
    // SAFETY: one system call, which is allowed between fork and exec.
    unsafe { command.pre_exec(|| Ok(unshare(CloneFlags::CLONE_NEWNET)?)) };
    let (real, mut shell) = (Process::spawn(&mut command), shell(&daemon, &[]));
    shell.order(&format!(
        "server 127.0.0.1 {port}; set key ours; enter /proc/{}/ns/net",
        real.pid()
    ));
    wait_until("memcached answers", || {
        shell.order(&format!("new; server 127.0.0.1 {port}"));
        shell.ask("set key theirs") == "ok"
    });
    assert_eq!(daemon.attach().get("key").unwrap().unwrap().value, b"ours");
}

#[test]
fn without_the_heap_it_falls_back_unless_told_not_to() {
    needs_root!();
    let daemon = Daemon::serving("-m8 -a 777");
    let start = format!("become 7001; server {}", daemon.socket().display());
    shell(&daemon, &[]).order(&format!("{start}; set key value"));
    assert_mentions(explained(&daemon), &["not direct", "does not admit user 7001"]);
    let mut insistent = shell(&daemon, &[("KV_DIRECT", "require")]);
    insistent.order(&start);
    for call in ["get key", "set key other", "get-all 3", "flush"] {
        assert_mentions(insistent.ask(call), &["CONNECTION FAILURE", "KV_DIRECT", "--allow-user"]);
    }
}

#[test]
fn strict_refuses_network_behaviours_and_off_uses_the_socket() {
    let daemon = Daemon::serving("-m8 -F");
    let start = format!("server {}; {KETAMA}; set key value", daemon.socket().display());
    let mut strict = shell(&daemon, &[("KV_DIRECT", "strict")]);
    strict.order(&start);
    assert_mentions(strict.ask(TCP_NODELAY), &["NOT SUPPORTED", "strict"]);
    assert_mentions(strict.ask("flush"), &["flush_all not allowed"]);
    shell(&daemon, &[("KV_DIRECT", "off")]).order(&start);
    assert_mentions(explained(&daemon), &["KV_DIRECT is off"]);
}

#[test]
fn a_bookkeeper_that_comes_late_is_found() {
    let (mut daemon, port) = (Daemon::new(""), free_port());
    let mut shell = shell(&daemon, &[]);
    shell.order(&format!("server 127.0.0.1 {port}"));
    assert_mentions(shell.ask("get key"), &["CONNECTION FAILURE"]);
    daemon.flags = format!("-m8 -p {port}");
    daemon.revive();
    wait_until("it is direct", || {
        shell.ask("set key value") == "ok" && explained(&daemon).contains(": direct")
    });
}

#[test]
fn without_the_systems_library_it_says_so() {
    let daemon = Daemon::new("");
    let mut shell = shell(&daemon, &[("KV_LIBMEMCACHED", "/nonexistent")]);
    shell.ask("new");
    assert_mentions(explained(&daemon), &["libmemcached.so.11 is missing"]);
}

#[test]
fn a_write_without_a_reply_leaves_the_rest_of_a_multi_get() {
    let daemon = Daemon::serving("-m8");
    let mut shell = shell(&daemon, &[]);
    shell.order(&format!("server {}; set-all 5; {NO_REPLY}", daemon.socket().display()));
    assert_eq!(shell.ask("get-all 5"), "5 ok");
}

#[test]
fn a_restarted_bookkeeper_with_no_connection_to_spare_is_no_stranger() {
    let mut daemon = Daemon::serving("-m8 -c1");
    let mut shell = shell(&daemon, &[]);
    shell.order(&format!("server {}; set key value", daemon.socket().display()));
    daemon.revive();
    let mut only = daemon.wire();
    wait_until("it has asked again", || {
        assert_eq!(shell.ask("get key"), "value ok");
        only.stat("", "rejected_connections") != "0"
    });
}

#[test]
fn a_write_buffered_for_the_socket_never_overtakes_a_direct_one() {
    needs_root!();
    let daemon = Daemon::serving("-m8 -a 777");
    let mut shell = shell(&daemon, &[]);
    shell.order(&format!("become 7001; server {}; {BUFFER}", daemon.socket().display()));
    shell.ask("set key old");
    daemon.kvctl("config set allow-user 7001").success();
    wait_until("it may go direct", || {
        let is_direct = explained(&daemon).contains(": direct");
        shell.ask(if is_direct { "set key new" } else { "set other value" });
        is_direct
    });
    assert_eq!(shell.ask("get key"), "new ok");
    shell.order("new");
    assert_eq!(daemon.attach().get("key").unwrap().unwrap().value, b"new");
}

#[test]
fn a_named_pools_listener_leads_to_its_heap() {
    let mut daemon = Daemon::serving("-m32");
    let socket = daemon.path("web").display().to_string();
    daemon.kvctl(&format!("pool create web unix-socket={socket}")).success();
    let (mut shell, web, default) = (shell(&daemon, &[]), daemon.attach_to("web"), daemon.attach());
    shell.order(&format!("new; server {socket}; set first 1"));
    daemon.process().stop();
    shell.order("set second 2");
    assert!(web.contains("second").unwrap() && !default.contains("second").unwrap());
}

#[test]
fn a_stopped_server_with_a_full_queue_is_not_waited_for() {
    let real = Memcached::start("-b 1");
    real.process.stop();
    let (daemon, socket) = (Daemon::new(""), real.socket());
    let fill = "import socket, sys
for _ in range(9):
    client = socket.socket(socket.AF_UNIX); client.setblocking(False); client.connect_ex(sys.argv[1])";
    Process::run(Command::new("/usr/bin/python3").args(["-c", fill]).arg(&socket)).success();
    let mut shell = shell(&daemon, &[]);
    shell.order(&format!("server {}", socket.display()));
    assert_ne!(shell.ask("set key value"), "ok");
    assert_mentions(explained(&daemon), &["it does not answer"]);
}
