//! Unmodified programs. Those that can wait go on with the bookkeeper stopped.

use std::process::Command;

use kv_tests::c::{ROOT, drop_in_folder};
use kv_tests::wire::{Wire, free_port};
use kv_tests::{Daemon, Process, Worker, assert_mentions, needs_root, python_source};
use nix::sched::{CloneFlags, unshare};

use crate::{kvctl_run, with_drop_in};

fn start() -> (Daemon, String) {
    let port = free_port().to_string();
    (Daemon::start(&format!("-p {port}")), port)
}

fn works_with_the_bookkeeper_stopped(interpreter: &str, arguments: &[&str]) {
    let (mut daemon, port) = start();
    let mut command = with_drop_in(&daemon, interpreter);
    command.current_dir(format!("{ROOT}/tests/programs")).args(arguments).arg(port);
    let mut script = Worker::spawn(command);
    assert_eq!(script.hear(), "ok");
    daemon.process().stop();
    script.order("again");
}

#[test]
fn php_and_its_sessions() {
    works_with_the_bookkeeper_stopped("php", &["bindings.php"]);
}

#[test]
fn perl() {
    works_with_the_bookkeeper_stopped("perl", &["bindings.pl"]);
}

#[test]
fn pylibmc() {
    let program = "import pylibmc, sys
while True:
    cache = pylibmc.Client(['127.0.0.1:' + sys.argv[1]], binary=True).clone()
    assert not cache.set_multi({'list': [1], 'n': 1}) and cache.incr('n') == 2
    assert cache.get_multi(['list', 'absent']) == {'list': [1]} and cache.delete('n')
    print('ok', flush=True)
    input()";
    works_with_the_bookkeeper_stopped("/usr/bin/python3", &["-c", program]);
}

#[test]
fn pylibmcs_own_suite() {
    needs_root!();
    let (source, _) = (python_source("pylibmc", "1.6.3"), drop_in_folder());
    // It insists on port 11211, so this thread and its children get a network of their own.
    unshare(CloneFlags::CLONE_NEWNET).unwrap();
    Process::run(Command::new("ip").args(["link", "set", "lo", "up"])).success();
    let daemon = Daemon::start("-p 11211");
    let mut pytest = with_drop_in(&daemon, "/usr/bin/python3");
    pytest.current_dir(source).args(["-m", "pytest", "-q", "tests"]);
    let summary = Process::run(&mut pytest).success();
    println!("{summary}");
    assert_mentions(summary, &[" passed"]);
    let over_socket: u64 = Wire::to_port(11211).stat("", "bytes_read").parse().unwrap();
    assert!(daemon.stat("cmd_set") > 50 && over_socket < 1000, "{over_socket}");
}

#[test]
fn the_memc_tools_under_kvctl_run() {
    let (daemon, port) = start();
    std::fs::write(daemon.path("file"), "contents").unwrap();
    let run = |tool: &str, argument: &str| {
        let mut command = kvctl_run(&daemon, "--explain --direct require");
        command.current_dir(daemon.path("")).env_remove("KV_DIR").arg(tool);
        Process::run(
            command.arg(format!("--servers=localhost:{port}")).args(argument.split_whitespace()),
        )
    };
    for (tool, argument, output) in [
        ("memccp", "file", ""),
        ("memccat", "file", "contents\n"),
        ("memcexist", "file", ""),
        ("memctouch", "--expire=100 file", ""),
        ("memcrm", "file", ""),
        ("memcflush", "", ""),
    ] {
        let result = run(tool, argument);
        assert_mentions(&result.stderr, &[": direct, "]);
        assert_eq!(result.success(), output, "{tool}");
    }
    run("memcexist", "file").failure(1);
    assert_mentions(run("memcstat", "").success(), &["touch_hits: 1"]);
    daemon.attach().set("listed", "").unwrap();
    assert_eq!(run("memcdump", "").success(), "listed\n");
    assert_mentions(daemon.kvctl("run -- /nonexistent").failure(2), &["cannot run"]);
}

#[test]
fn pylibmcs_negative_expiry_has_passed_except_in_binary() {
    let program = "import pylibmc, sys
for binary in False, True:
    cache = pylibmc.Client([sys.argv[1]], binary=binary)
    for expiry in -1, -3600, 2**31:
        cache.set('key', 'kept', time=expiry)
        print(cache.get('key'), end=' ')";
    let daemon = Daemon::serving("-m8");
    let mut python = with_drop_in(&daemon, "/usr/bin/python3");
    let output = Process::run(python.args(["-c", program]).arg(daemon.socket())).success();
    assert_eq!(output, "None None kept kept kept kept ");
    assert_eq!(daemon.stat("cmd_set"), 6);
}
