//! What servers and containers do to a process.

use kv_tests::{Daemon, Worker, assert_mentions, needs_root, wait_until};
use nix::sys::signal::Signal;

/// Shows that the worker can still tell a dead holder from a stopped one, where that matters.
fn assert_tells_dead_from_stopped(daemon: &Daemon, worker: &mut Worker, mut other: Worker) {
    other.tell("at Committed stop set-as-legacy contested");
    other.process.await_stop();
    assert_mentions(worker.ask("set contested mine"), &[&format!("pid {}", other.process.pid())]);
    other.process.kill();
    worker.order("set contested mine");
    daemon.assert_sound();
}

#[test]
fn attach_fork_drop_privileges_close_everything_and_daemonize() {
    needs_root!();
    for attach in ["attach", "attach guarded"] {
        let daemon = Daemon::start("-m8");
        let mut server = daemon.new_worker();
        server.order(attach);
        server
            .order("set n 1; host fork; host become 7001; host close-descriptors; host daemonize");
        assert_eq!(server.ask("incr n"), "2");
        server.order("host close-descriptors");
        assert_eq!(server.ask("incr n"), "3");
        assert_tells_dead_from_stopped(&daemon, &mut server, daemon.worker());
        server.order("host fork");
        assert_eq!(server.ask("incr n"), "4");
        assert_eq!(server.ask("host count-descriptors"), "200", "none of its own was closed");
    }
}

#[test]
fn a_forked_child_needs_no_bookkeeper() {
    let mut daemon = Daemon::start("-m8");
    let (mut server, other) = (daemon.worker(), daemon.worker());
    daemon.kill();
    server.order("host fork; host close-descriptors; set key value");
    assert_tells_dead_from_stopped(&daemon, &mut server, other);
}

#[test]
fn clients_in_other_pid_and_mount_namespaces() {
    needs_root!();
    let daemon = Daemon::start("-m8");
    let [mut first, mut second] = [(); 2].map(|()| daemon.new_worker());
    for worker in [&mut first, &mut second] {
        worker.order("host unshare; host fork; attach; host hide /dev/shm");
        assert_eq!(worker.ask("host pid"), "1");
    }
    assert_tells_dead_from_stopped(&daemon, &mut first, daemon.worker());
    assert_eq!(first.ask("at Committed segfault set key first"), "");
    assert_eq!(second.ask("get key"), "first");
    second.order("set key second");
}

#[test]
fn two_thousand_processes_at_once() {
    let daemon = Daemon::start("-m8");
    let mut parent = daemon.worker();
    parent.order("set n 0");
    (0..2000).for_each(|_| parent.order("host spawn-child n"));
    wait_until("all have written", || parent.ask("get n") == "2000");
    assert_eq!((daemon.clients().len(), daemon.stat("incr_hits")), (2001, 2000));
    parent.process.signal(Signal::SIGKILL);
    drop(parent);
    wait_until("all have gone", || daemon.clients().is_empty());
}

#[test]
fn more_short_lives_than_there_are_client_entries() {
    let daemon = Daemon::start("-m8");
    let mut parent = daemon.worker();
    parent.order("set n 0");
    (0..10).for_each(|_| parent.order("host churn 1000 n"));
    assert_eq!((parent.ask("get n"), daemon.stat("incr_hits")), ("10000".into(), 10_000));
    assert_eq!(daemon.clients().len(), 1);
}
