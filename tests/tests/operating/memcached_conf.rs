//! `--config` with the file that Debian's memcached package installs.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use kv_tests::wire::{Wire, free_port};
use kv_tests::{Daemon, Process, assert_mentions, needs_root, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User};

/// The package's own copy, which nobody has edited.
const DEBIANS_FILE: &str = "/usr/share/memcached/memcached.conf.default";

/// Not started yet. Only the file's port and paths are changed, and then what `edit` changes.
fn with_debians_file(edit: impl Fn(String) -> String) -> (Daemon, u16) {
    let (mut daemon, port) = (Daemon::new(""), free_port());
    let text = fs::read_to_string(DEBIANS_FILE).unwrap();
    let text = text.replace("-p 11211", &format!("-p {port}"));
    let text = text.replace(" /var/", &format!(" {}/", daemon.path("var").display()));
    fs::set_permissions(daemon.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    fs::write(daemon.path("memcached.conf"), edit(text)).unwrap();
    daemon.flags = format!("--config {}", daemon.path("memcached.conf").display());
    (daemon, port)
}

fn get(daemon: &Daemon, name: &str) -> String {
    daemon.kvctl(&format!("config get {name}")).success().trim().into()
}

#[test]
fn it_is_checked_served_and_reloaded_even_without_the_pid_files_folder() {
    needs_root!();
    let (mut daemon, port) = with_debians_file(|text| text);
    Process::run(daemon.command().arg("--check")).success();
    assert!(!daemon.dir().exists());
    daemon.revive();
    assert_mentions(daemon.log(), &["no pid file", "memcached.pid"]);
    let mut wire = Wire::to_port(port);
    assert_eq!(wire.ask("set key 0 0 1\r\nv"), "STORED");
    assert_eq!(wire.stat("settings", "maxbytes"), (64 << 20).to_string());
    let user = User::from_name("memcache").unwrap().unwrap();
    assert_eq!(daemon.heap().metadata().unwrap().uid(), user.uid.as_raw());

    let path = daemon.path("memcached.conf");
    let text = fs::read_to_string(&path).unwrap();
    daemon.kvctl("config set conn-limit 9").success();
    assert_eq!(
        (get(&daemon, "conn-limit"), fs::read_to_string(&path).unwrap()),
        ("9".into(), text.clone())
    );
    fs::write(&path, text.replace("# -c 1024", "-c many")).unwrap();
    assert_mentions(daemon.kvctl("config reload").failure(2), &["line ", "conn-limit", "many"]);
    fs::write(&path, text.replace("# -c 1024", "-c 77")).unwrap();
    daemon.kvctl("config reload").success();
    assert_eq!([wire.stat("settings", "maxconns"), wire.ask("mg key s")], ["77", "HD s1"]);
    assert!(!daemon.process().has_ended(), "the file's -d does not count");
}

#[test]
fn a_pid_file_from_the_command_line_must_work() {
    let (mut daemon, _) = with_debians_file(|text| text);
    daemon.flags += " -P /nonexistent/pid";
    assert_mentions(daemon.refusal(), &["/nonexistent/pid"]);
}

#[test]
fn its_commented_flags_work() {
    let (mut daemon, _) =
        with_debians_file(|text| text.replace("\n# -u ", "\n#").replace("\n# -", "\n-"));
    daemon.revive();
    let names = ["verbose", "conn-limit", "lock-memory", "disable-evictions", "enable-coredumps"];
    assert_eq!(names.map(|name| get(&daemon, name)), ["3", "1024", "true", "true", "true"]);
}

#[test]
fn in_the_background_it_writes_the_pid_file_and_the_log() {
    let (daemon, port) = with_debians_file(|text| text.replace("\n-u memcache", ""));
    fs::create_dir_all(daemon.path("var/run/memcached")).unwrap();
    fs::create_dir_all(daemon.path("var/log")).unwrap();
    let (pid_file, log) =
        (daemon.path("var/run/memcached/memcached.pid"), daemon.path("var/log/memcached.log"));
    fs::write(&log, "earlier\n").unwrap();
    Process::run(daemon.command().arg("-d")).success();
    let pid = Wire::to_port(port).stat("", "pid");
    let listed = fs::read_to_string(&pid_file);
    kill(Pid::from_raw(pid.parse().unwrap()), Signal::SIGTERM).unwrap();
    assert_eq!(listed.unwrap().trim(), pid);
    wait_until("it has ended", || !pid_file.exists());
    assert_mentions(fs::read_to_string(log).unwrap(), &["earlier\n", "shutting down"]);
}
