//! Who gets what, with real users.

mod mailbox;

use kv_tests::{Daemon, Worker, assert_mentions, needs_root, wait_until};

const RULES: &str =
    "-m8 --allow-group 7100 --guarded-user 7002 --guarded-group 7200 --read-only-user 7003";

fn worker_as(daemon: &Daemon, identity: &str) -> Worker {
    let mut worker = daemon.new_worker();
    worker.order(&format!("host become {identity}"));
    worker
}

#[test]
fn a_group_member_writes_directly_and_a_stranger_gets_nothing() {
    needs_root!();
    let daemon = Daemon::start(RULES);
    let mut member = worker_as(&daemon, "7001 7100");
    member.order("attach; set key value");
    assert_eq!(member.ask("host ways-to-write"), r#"["mmap", "mprotect", "write"]"#);
    let mut stranger = worker_as(&daemon, "7009 7900");
    for attempt in ["attach", "attach guarded", "host ways-to-write"] {
        assert_mentions(stranger.ask(attempt), &["does not admit user 7009", "--allow-group"]);
    }
}

#[test]
fn a_guarded_client_writes_only_through_the_bookkeeper() {
    needs_root!();
    for identity in ["7002", "7001 7100 7200"] {
        let mut daemon = Daemon::start(RULES);
        let mut worker = worker_as(&daemon, identity);
        worker.order("attach; set key value");
        assert_eq!([worker.ask("protection"), worker.ask("host ways-to-write")], ["guarded", "[]"]);
        assert_eq!(daemon.clients()[0]["protection"], "guarded");
        daemon.process().stop();
        assert_eq!(worker.ask("get key"), "value");
        daemon.kill();
        assert_mentions(worker.ask("set key other"), &["no bookkeeper"]);
        assert_eq!(worker.ask("get key"), "value");
        daemon.revive();
        worker.order("set key other");
    }
}

#[test]
fn a_read_only_client_cannot_write_at_all() {
    needs_root!();
    let daemon = Daemon::start(RULES);
    daemon.kvctl("set key value").success();
    let mut worker = worker_as(&daemon, "7003");
    worker.order("attach");
    for write in ["set key other", "delete key", "delete-prefix k", "delete-prefix none", "flush"] {
        assert_mentions(worker.ask(write), &["may only read"]);
    }
    assert_eq!([worker.ask("get key"), worker.ask("host ways-to-write")], ["value", "[]"]);
}

#[test]
fn guarded_reads_count_towards_statistics_and_hotness() {
    let daemon = Daemon::start("-m8");
    let (mut writer, mut reader) = (daemon.worker(), daemon.new_worker());
    // On another CPU's lane, the two items would be compacted into a segment that never fills.
    let mut one_cpu = nix::sched::CpuSet::new();
    one_cpu.set(nix::sched::sched_getcpu().unwrap()).unwrap();
    nix::sched::sched_setaffinity(
        nix::unistd::Pid::from_raw(writer.process.pid() as i32),
        &one_cpu,
    )
    .unwrap();
    writer.order("set read value; set unread value");
    reader.order("attach guarded");
    assert_eq!([reader.ask("get read"), reader.ask("get absent")], ["value", "miss"]);
    wait_until("both are counted", || {
        (daemon.stat("get_hits"), daemon.stat("get_misses")) == (1, 1)
    });
    writer.order("load fill 1 1000000 2000 30000");
    assert_eq!([writer.ask("get read"), writer.ask("get unread")], ["value", "miss"]);
}

#[test]
fn protection_require_guards_exactly_the_clients_without_keys() {
    let daemon = Daemon::start("-m8 --protection require");
    let expected = if kv_gate::Gate::with_keys().is_ok() { "gated" } else { "guarded" };
    assert_eq!(daemon.worker().ask("protection"), expected);
    let mut keyless = daemon.new_worker();
    keyless.order("host use-up-keys; attach; set key value");
    assert_eq!(keyless.ask("protection"), "guarded");
}
