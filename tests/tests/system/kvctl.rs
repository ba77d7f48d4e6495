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

#[test]
fn keys_are_taken_as_they_are_listed_and_still_byte_for_byte() {
    let daemon = Daemon::start("-m8");
    let client = daemon.attach();
    client.set([0xff; 250], "long").unwrap();
    assert_eq!(daemon.kvctl(&format!("get {}", daemon.kvctl("keys").success())).success(), "long");
    for (command, code, printed) in [
        (r"set -e a\n 1", 0, ""),
        (r"get a\n", 0, "1"),
        (r"delete a\n", 1, ""),
        (r"set a\n literal", 0, ""),
        (r"get a\n", 0, "literal"),
        (r"get a\\n", 0, "literal"),
        (r"get -e a\n", 0, "1"),
        (r"get -e a\q", 2, ""),
        (r"incr -e a\n", 0, "2\n"),
        (r"touch -e a\n 0", 0, ""),
        (r"keys -e a\x0a", 0, "a\\n\n"),
        (r"delete -e a\n", 0, ""),
        (r"delete -e --prefix \xff", 0, "1\n"),
        ("keys", 0, "a\\\\n\n"),
    ] {
        let output = daemon.kvctl(command);
        assert_eq!((output.code, &*output.stdout), (Some(code), printed), "{command}");
    }
    assert_mentions(daemon.kvctl(r"delete a\\n").failure(1), &["--escaped"]);
}
