//! The drop-in inside programs with awkward habits. See `tests/programs/drop_in_hosts.c`.

use std::path::PathBuf;
use std::process::Command;

use kv_tests::c::compile;
use kv_tests::wire::{Memcached, free_port};
use kv_tests::{Daemon, Process, assert_mentions, needs_root};
use tempfile::TempDir;

use crate::{build_dir, kvctl_run, with_drop_in};

/// Runs its arguments where there is no /proc.
const WITHOUT_PROC: [&str; 6] =
    ["unshare", "--mount", "sh", "-c", "mount -t tmpfs none /proc && exec \"$@\"", "sh"];

struct Host {
    daemon: Daemon,
    port: u16,
    program: PathBuf,
    _dir: TempDir,
}

impl Host {
    fn new(compiler_flags: &str) -> Self {
        let (dir, port) = (build_dir(), free_port());
        let flags = format!("{compiler_flags} -pthread -lmemcached");
        let program = compile("tests/programs/drop_in_hosts.c", &flags, dir.path());
        Self { daemon: Daemon::serving(&format!("-m8 -p {port}")), port, program, _dir: dir }
    }

    fn launcher(&self) -> Command {
        with_drop_in(&self.daemon, "env")
    }

    /// Returns what the drop-in has explained.
    #[track_caller]
    fn survives_with(&self, launcher: &mut Command, habit: &str, host: &str, port: u16) -> String {
        launcher.arg(&self.program).args([habit, host, &port.to_string()]);
        let output = Process::run(launcher.env("KV_EXPLAIN", "1"));
        let said = (output.code, output.stdout.as_str());
        assert_eq!(said, (Some(0), "ok\n"), "{habit} at {host}: {}", output.stderr);
        output.stderr
    }

    #[track_caller]
    fn survives(&self, launcher: &mut Command, habit: &str) -> String {
        self.survives_with(launcher, habit, self.daemon.socket().to_str().unwrap(), 0)
    }
}

#[test]
fn a_thread_can_be_cancelled_in_any_call() {
    let host = Host::new("");
    for habit in ["cancel-direct", "cancel-remote", "cancel-callbacks"] {
        assert_mentions(host.survives(&mut host.launcher(), habit), &[": direct, "]);
    }
    host.daemon.assert_sound();
}

#[test]
fn a_stack_of_16_kib_is_enough_for_any_server() {
    let (host, stranger) = (Host::new(""), free_port());
    let _real = Memcached::on_port(stranger);
    assert_mentions(host.survives(&mut host.launcher(), "small-stack"), &[": direct, "]);
    for (name, port, way) in [
        ("127.0.0.1", host.port, ": direct, "),
        ("localhost", host.port, ": direct, "),
        ("localhost", stranger, "it is not a bookkeeper"),
        ("localhost", free_port(), "nothing listens"),
    ] {
        let mut launcher = host.launcher();
        launcher.envs((way == "nothing listens").then_some(("NO_CACHE", "1")));
        assert_mentions(host.survives_with(&mut launcher, "small-stack", name, port), &[way]);
    }
}

#[test]
fn ended_threads_keep_nothing_and_are_direct_to_the_last() {
    let host = Host::new("");
    host.survives(&mut host.launcher(), "many-threads");
    assert!(host.daemon.wire().stat("", "bytes_read").parse::<u64>().unwrap() < 200);
}

#[test]
fn it_needs_no_proc() {
    needs_root!();
    let host = Host::new("");
    let mut kvctl = kvctl_run(&host.daemon, "--direct require");
    let mut launcher = host.daemon.command_for("env");
    launcher.args(WITHOUT_PROC).arg(kvctl.get_program()).args(kvctl.arg("env").get_args());
    let explained = host.survives_with(&mut launcher, "many-threads", "127.0.0.1", host.port);
    assert!(!explained.is_empty() && explained.lines().all(|line| line.contains(": direct, ")));
}

#[test]
fn a_message_that_cannot_be_written_raises_no_signal() {
    let host = Host::new("");
    for habit in ["closed-pipe", "full-file"] {
        assert_eq!(host.survives(&mut host.launcher(), habit), "");
    }
}

#[test]
fn a_multi_get_that_outgrows_the_address_space_fails() {
    let host = Host::new("");
    host.survives(&mut host.launcher(), "fetch-too-much");
}

#[test]
fn address_sanitizer_finds_nothing() {
    let host = Host::new("-fsanitize=address");
    for mut launcher in [host.launcher(), kvctl_run(&host.daemon, "")] {
        assert_mentions(host.survives(&mut launcher, "none"), &[": direct, "]);
    }
    host.survives(kvctl_run(&host.daemon, "").args(["env", "-u", "ASAN_OPTIONS"]), "none");
}

/// PHP loads its extensions so.
#[test]
fn it_can_be_bound_deeply_in_a_program_with_another_malloc() {
    let daemon = Daemon::serving("-m8");
    let program = "import os, sys
sys.setdlopenflags(os.RTLD_NOW | os.RTLD_DEEPBIND)
import pylibmc
cache = pylibmc.Client([sys.argv[1]])
assert cache.set('key', 'value') and cache.get('key') == 'value' and cache.get_multi(['key'])";
    let mut python = kvctl_run(&daemon, "--direct require --explain");
    python.args(["/usr/bin/python3", "-c", program]).arg(daemon.socket());
    let output = Process::run(python.env("LD_PRELOAD", "libjemalloc.so.2"));
    assert_mentions(&output.stderr, &[": direct, "]);
    output.success();
}
