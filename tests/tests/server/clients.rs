//! Other people's clients, tools and test suites.

use std::process::Command;

use kv_tests::wire::free_port;
use kv_tests::{Daemon, Process, assert_mentions, python_source};

#[test]
fn memccapable_passes() {
    let port = free_port().to_string();
    let _daemon = Daemon::start(&format!("-m8 -p {port}"));
    let output = Process::run(Command::new("memccapable").args([
        "-h",
        "127.0.0.1",
        "-t",
        "30",
        "-p",
        &port,
    ]));
    assert_eq!(output.success().matches("[pass]").count(), 54);
}

#[test]
fn pymemcaches_integration_tests_pass() {
    let port = free_port().to_string();
    let _daemon = Daemon::start(&format!("-p {port}"));
    let mut pytest = Command::new("/usr/bin/python3");
    pytest.current_dir(python_source("pymemcache", "4.0.0"));
    pytest.args(["-m", "pytest", "-q", "-o", "addopts=", "-m", "integration", "-k", "not tls"]);
    pytest.args(["pymemcache/test/test_integration.py", "--server", "127.0.0.1", "--port", &port]);
    let summary = Process::run(&mut pytest).success();
    println!("{summary}");
    assert_mentions(summary, &[" passed"]);
}

#[test]
fn memcached_tool_shows_and_dumps_the_cache() {
    let (daemon, copy) = (Daemon::serving("-m8"), Daemon::serving("-m8"));
    daemon.wire().ask("set first 7 0 3 noreply\r\none\r\nset second 0 9000 3\r\ntwo");
    let tool = |mode| {
        let mut command = Command::new("/usr/share/memcached/scripts/memcached-tool");
        Process::run(command.arg(daemon.socket()).arg(mode)).success()
    };
    let display = tool("display");
    assert_eq!(
        display.lines().nth(1).and_then(|row| row.split_whitespace().nth(4)),
        Some("2"),
        "{display}"
    );
    assert_mentions(tool("stats"), &["curr_items", "get_hits"]);
    assert_mentions(tool("settings"), &["maxbytes", "8388608"]);
    assert_mentions(tool("keys"), &["key=first", "key=second"]);
    let mut wire = copy.wire();
    wire.send(tool("dump"));
    assert_eq!([wire.line(), wire.line()], ["STORED"; 2]);
    assert_eq!(
        wire.list("get first second"),
        ["VALUE first 7 3", "one", "VALUE second 0 3", "two"]
    );
}
