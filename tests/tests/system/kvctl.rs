use kv_tests::{Daemon, Process, assert_mentions, program};
use serde_json::Value;

#[test]
fn items_come_and_go() {
    let daemon = Daemon::start("-m8");
    for (command, code, printed) in [
        ("get a", 1, ""),
        ("set a 41 --flags 9", 0, ""),
        ("incr a", 0, "42\n"),
        ("decr a 50", 0, "0\n"),
        ("incr b", 1, ""),
        ("incr b --initial 7", 0, "7\n"),
        ("touch a 4000000000", 0, ""),
        ("keys a --long", 0, "a\t1\t9\t4000000000\n"),
        ("set a text", 0, ""),
        ("incr a", 2, ""),
        ("get a", 0, "text"),
        ("delete a", 0, ""),
        ("delete a", 1, ""),
        ("keys", 0, "b\n"),
        ("flush", 0, ""),
        ("keys", 0, ""),
    ] {
        let output = daemon.kvctl(command);
        assert_eq!((output.code, &*output.stdout), (Some(code), printed), "{command}");
        assert_eq!(output.stderr.is_empty(), code == 0, "{command}");
    }
    let stats: Value = serde_json::from_str(&daemon.kvctl("stats --json").success()).unwrap();
    assert_eq!([&stats["get_hits"], &stats["get_misses"], &stats["cmd_flush"]], [1, 1, 1]);
}

#[test]
fn values_pass_through_pipes_unchanged_and_listed_keys_are_escaped() {
    let daemon = Daemon::start("-m8");
    let kvctl = |command, input| {
        let mut kvctl = daemon.command_for(program("kvctl"));
        Process::run_with(kvctl.args([command, "a\n\x1b[2J"]), input)
    };
    kvctl("set", b"\0\r\n\x1b").success();
    assert_eq!(kvctl("get", b"").success(), "\0\r\n\x1b");
    assert_eq!(daemon.kvctl("keys").success(), "a\\n\\x1b[2J\n");
    let endless = vec![0; 3 << 20];
    assert_mentions(kvctl("set", &endless).failure(2), &["over the limit", "-I"]);
}

#[test]
fn the_doctor_gives_a_remedy_for_each_problem() {
    let mut daemon = Daemon::start("-m8");
    let subjects = ["bookkeeper", "protection keys", "huge pages", "free space", "permissions"];
    assert_mentions(daemon.kvctl("doctor").success(), &subjects);
    daemon.kill();
    let everyone = std::os::unix::fs::PermissionsExt::from_mode(0o666);
    std::fs::set_permissions(daemon.heap(), everyone).unwrap();
    let output = daemon.kvctl("doctor");
    assert_eq!(output.code, Some(1));
    assert_mentions(
        output.stdout,
        &["start kv-bookkeeper", "mode 666", "remedy: give it mode 600"],
    );
}
