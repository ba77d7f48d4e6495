//! `--check` refuses what a start refuses, and nothing else. A reload and a new pool do the same.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{chown, symlink};
use std::os::unix::net::UnixListener;
use std::process::Command;

use kv_tests::wire::free_port;
use kv_tests::{Daemon, Output, Process, assert_mentions, needs_root, program};

/// A bookkeeper with a config file. In its text, `@` stands for the scratch folder, and `P1` and
/// `P2` for two free ports.
struct Setup {
    daemon: Daemon,
    ports: [u16; 2],
}

impl Setup {
    fn new(text: &str) -> Self {
        let mut daemon = Daemon::new("");
        daemon.flags = format!("--config {}", daemon.path("libkv.toml").display());
        let setup = Self { daemon, ports: [free_port(), free_port()] };
        setup.write(text);
        setup
    }

    fn fill_in(&self, text: &str) -> String {
        text.replace("P1", &self.ports[0].to_string())
            .replace("P2", &self.ports[1].to_string())
            .replace("@/", self.daemon.path("").to_str().unwrap())
    }

    /// Semicolons separate the lines.
    fn write(&self, text: &str) {
        fs::write(self.daemon.path("libkv.toml"), self.fill_in(text).replace("; ", "\n")).unwrap();
    }

    /// Also shows that it changes no file.
    #[track_caller]
    fn check(&self) -> Output {
        let files = || {
            let mut find = Command::new("find");
            find.arg(self.daemon.path("")).args(["-printf", "%p %m %U\n"]);
            // A running bookkeeper writes to the rest.
            find.args(["-not", "-path", "*/backup*", "-not", "-name", "*.heap"]);
            Process::run(find.args(["-printf", "%s %T@\n"])).success()
        };
        let before = files();
        let output = Process::run(self.daemon.command().arg("--check"));
        assert_eq!(files(), before);
        output
    }

    #[track_caller]
    fn assert_both_refuse(&self, cause: &str) {
        let text = fs::read_to_string(self.daemon.path("libkv.toml")).unwrap();
        let output = self.check();
        assert!(output.code == Some(1) && output.stderr.contains(cause), "{text}\n{output:?}");
        self.daemon.refusal();
    }
}

#[test]
fn addresses_that_cannot_be_opened() {
    for (text, cause) in [
        ("[pool.a]; port = P1; [pool.b]; port = P1", "in use by pool a"),
        ("port = P1; [pool.a]; listen = ['0.0.0.0:P1']", "in use by pool default"),
        ("listen = ['0.0.0.0', '127.0.0.1']; port = P1", "in use by pool default"),
        ("port = P1; metrics = P1", "in use by --metrics"),
        ("metrics = '0.0.0.0:P1'; [pool.a]; listen = ['127.0.0.2:P1']", "in use by --metrics"),
        ("listen = ['127.0.0.1:99999']", "no address"),
        ("[pool.a]; listen = ['127.0.0.1:']", "no address"),
        // This range is set aside for examples, so no host has it.
        ("listen = ['203.0.113.77:P1']", "Cannot assign"),
        ("metrics = '203.0.113.77:P1'", "Cannot assign"),
        ("[pool.a]; port = P2", "already in use"),
        ("metrics = P2", "already in use"),
    ] {
        let setup = Setup::new(text);
        let _other_server = TcpListener::bind(("127.0.0.1", setup.ports[1])).unwrap();
        setup.assert_both_refuse(cause);
    }
}

#[test]
fn paths_and_sizes_that_cannot_be_used() {
    let too_long = format!("unix-socket = '@/{}'", "s".repeat(100));
    for (text, cause) in [
        ("unix-socket = '@/s'; [pool.a]; unix-socket = '@/link/s'", "as its unix socket"),
        ("unix-socket = '@/kv/control'", "as its control socket"),
        ("unix-socket = '@/missing/s'", "No such file"),
        ("[pool.a]; unix-socket = '@/file'", "not a socket"),
        ("unix-socket = '@/taken'", "another server"),
        (&too_long, "too long"),
        ("dir = '@/file'", "not a folder"),
        ("dir = '@/file/kv'", "Not a directory"),
        ("dir = '/proc/kv'", "cannot create"),
        ("pidfile = '@/missing/pid'", "No such file"),
        ("pidfile = '@/link'", "symbolic link"),
        ("pidfile = '@/kv/../kv/default.heap'", "as its heap"),
        ("backup = ['@/file']", "Not a directory"),
        ("backup = ['@/kv']", "as its --dir"),
        ("backup = ['@/b']; [pool.a]; backup = ['@/link/b/']", "as its backup"),
        ("pidfile = '@/pid'; backup = ['@/pid/b']", "as its pid file"),
        ("slow-tier = '@/file'; slow-tier-size = 8", "in the way"),
        ("slow-tier = '@/missing/slow'; slow-tier-size = 8", "No such file"),
        ("slow-tier = 'nodes:1000'; slow-tier-size = 8", "NUMA"),
        ("memory-limit = '1t'", "needs 1"),
        ("max-item-size = '40m'", "half the heap"),
        ("[pool.a]; min-memory = 40; [pool.b]; min-memory = 40", "need at least"),
    ] {
        let setup = Setup::new(text);
        let path = |name| setup.daemon.path(name);
        fs::write(path("file"), "mine").and(symlink(".", path("link"))).unwrap();
        let _other_server = UnixListener::bind(path("taken")).unwrap();
        setup.assert_both_refuse(cause);
    }
}

#[test]
fn what_is_in_the_folder_counts() {
    for (name, cause) in [
        ("control", "not a socket"),
        ("secret", "private libkv secret"),
        ("default.heap", "not a libkv heap"),
        ("a.new", "in the way"),
    ] {
        let setup = Setup::new("[pool.a]");
        fs::create_dir(setup.daemon.dir()).unwrap();
        fs::write(setup.daemon.dir().join(name), "mine").unwrap();
        setup.assert_both_refuse(cause);
    }

    let tiered = "slow-tier = '@/slow'; slow-tier-size = 8";
    let mut setup = Setup::new(&format!("memory-limit = 32; {tiered}"));
    setup.daemon.revive();
    setup.daemon.kvctl(&setup.fill_in("pool create made port=P1 backup=@/backup")).success();
    kv_tests::wait_until("it has a log", || setup.daemon.path("backup/digest").exists());
    setup.daemon.kvctl("pool create other").success();
    setup.daemon.terminate();
    for (text, cause) in [("port = P1", "made.pool"), ("max-item-size = '20m'", "half the heap")] {
        setup.write(&format!("{tiered}; {text}"));
        setup.assert_both_refuse(cause);
    }
    // A start would leave only that pool down.
    setup.write(&format!("{tiered}; [pool.made]; [pool.other]; backup = ['@/backup']"));
    assert_mentions(setup.check().failure(1), &["another pool"]);
    setup.write(tiered);
    setup.check().success();
    fs::remove_file(setup.daemon.path("slow")).unwrap();
    setup.assert_both_refuse("is missing");
}

const SOUND: &str = "memory-limit = 32; port = P1; metrics = P2; unix-socket = '@/kv/s'; \
    pidfile = '@/kv/pid'; backup = ['@/backup/a']; slow-tier = '@/backup/slow'; slow-tier-size = 8; \
    [pool.a]; listen = ['127.0.0.2:P1']; unix-socket = '@/s'";

#[test]
fn a_sound_file_passes_before_during_and_after_a_run() {
    let mut setup = Setup::new(SOUND);
    assert_eq!(setup.check().stderr, "");
    setup.daemon.revive();
    setup.daemon.kvctl("set key value").success();
    setup.check().success();
    // What the running bookkeeper holds may be dealt out anew.
    setup.write("memory-limit = 48; listen = ['0.0.0.0:P2']; unix-socket = '@/s'; metrics = P1");
    setup.check().success();
    setup.write(SOUND);
    setup.daemon.process().stop();
    assert_mentions(setup.check().stderr, &["counts as its own"]);
    setup.daemon.kill();
    setup.check().success();
    setup.daemon.revive();
    assert_eq!(setup.daemon.kvctl("get key").success(), "value");
}

#[test]
fn a_running_bookkeeper_excuses_only_what_it_holds() {
    let mut setup = Setup::new("memory-limit = 32; port = P1");
    setup.daemon.revive();
    let _other_server = TcpListener::bind(("127.0.0.1", setup.ports[1])).unwrap();
    let settings = setup.daemon.kvctl("config get").success();
    for (text, cause) in [
        ("port = P2", "already in use"),
        ("port = P1; metrics = P1", "in use by --metrics"),
        ("listen = ['127.0.0.1:99999']", "no address"),
        ("pidfile = '@/missing/pid'", "No such file"),
        ("backup = ['@/libkv.toml/b']", "Not a directory"),
    ] {
        setup.write(&format!("conn-limit = 5; {text}"));
        assert_mentions(setup.check().failure(1), &[cause]);
        assert_mentions(setup.daemon.kvctl("config reload").failure(2), &[cause]);
    }
    for (setting, cause) in [
        ("port=P1", "in use by pool default"),
        ("unix-socket=@/kv/control", "as its control socket"),
        ("backup=@/new slow-tier=@/missing/slow slow-tier-size=8", "No such file"),
    ] {
        let create = setup.fill_in(&format!("pool create a {setting}"));
        assert_mentions(setup.daemon.kvctl(&create).failure(2), &[cause]);
    }
    assert!(!setup.daemon.path("new").exists());
    assert_eq!(setup.daemon.kvctl("config get").success(), settings);
}

#[test]
fn it_checks_as_the_user_who_will_run_it() {
    needs_root!();
    Setup::new("user = 'nobody'; pidfile = '@/kv/pid'").check().success();
    Setup::new("user = 'nobody'; pidfile = '@/pid'").assert_both_refuse("Permission denied");

    let mut setup = Setup::new("memory-limit = 8");
    fs::create_dir(setup.daemon.dir()).unwrap();
    chown(setup.daemon.dir(), Some(7001), Some(7001)).unwrap();
    let mut as_service = Process::command_as("kv-bookkeeper", 7001);
    as_service.arg("-m8").env("KV_DIR", setup.daemon.dir());
    setup.daemon.launch(as_service);
    setup.daemon.await_ready();
    setup.check().success();
    setup.write("backup = ['@/roots']");
    assert_mentions(setup.check().failure(1), &["Permission denied"]);
}

#[test]
fn a_file_system_that_cannot_show_who_lives() {
    needs_root!();
    let daemon = Daemon::on_overlay("--check");
    Process::run(&mut daemon.command()).success();
    // There it takes AIO, which a sandbox may forbid.
    let mut sandboxed = daemon.command_for(program("kv-worker"));
    let bookkeeper = program("kv-bookkeeper");
    let script = format!("host forbid aio refuse\nhost exec {} --check\n", bookkeeper.display());
    let output = Process::run_with(&mut sandboxed, script.as_bytes());
    assert_mentions(output.failure(1), &["overlayfs", "AIO", "--dir"]);
}

#[test]
fn room_is_added_up_and_the_service_is_found() {
    needs_root!();
    let setup = Setup::new("memory-limit = 40; port = P1");
    let script = r#"
        mount -t tmpfs -o size=64m tmpfs /run || exit
        unset KV_DIR
        "$0" --check --dir /run/libkv -m40 --slow-tier /run/slow --slow-tier-size 40 || echo refused
        "$0" --config "$1" --dir /run/libkv -d -P /run/pid || exit
        "$0" --config "$1" --check && echo passed
        "$0" --config "$1" --check -m48 || echo refused
        kill "$(cat /run/pid)""#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", script]).arg(program("kv-bookkeeper"));
    let output = Process::run(command.arg(setup.daemon.path("libkv.toml")));
    assert_eq!(output.stdout, "refused\npassed\nrefused\n", "{}", output.stderr);
    assert_mentions(output.stderr, &["needs 80", "needs 48"]);
}
