//! The library inside programs with awkward habits and limits. See `tests/programs/hosts.c`.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use kv_tests::c::{compile, linked_to_libkv};
use kv_tests::{Daemon, Process, Version, Worker, assert_mentions, needs_root, wedge};
use tempfile::TempDir;

const MODES: [&str; 2] = ["guarded=0", "guarded=1"];

struct Host {
    daemon: Daemon,
    program: PathBuf,
    _dir: TempDir,
}

impl Host {
    fn new(daemon_flags: &str, compiler_flags: &str) -> Self {
        let dir = crate::build_dir();
        let flags = format!("{compiler_flags} -pthread {}", linked_to_libkv());
        let program = compile("tests/programs/hosts.c", &flags, dir.path());
        Self { daemon: Daemon::start(daemon_flags), program, _dir: dir }
    }

    /// `launcher` is a command that runs its arguments.
    fn command(&self, launcher: &[&str], arguments: &[&str]) -> Command {
        let mut command = self.daemon.command_for("env");
        command.args(launcher).arg(&self.program).args(arguments);
        command
    }

    #[track_caller]
    fn works(&self, launcher: &[&str], habit: &str) {
        for mode in MODES {
            let said = Process::run(&mut self.command(launcher, &[habit, mode])).success();
            assert!(said.starts_with("ok"), "{habit} {mode}: {said}");
        }
        self.daemon.assert_sound();
    }

    #[track_caller]
    fn complaint(&self, launcher: &[&str], mode: &str) -> String {
        // A pipe, since even a message is too much for some limits on files.
        let output = self.command(launcher, &["none", mode]).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }
}

#[test]
fn a_stack_of_16_kib_is_enough() {
    Host::new("-m8", "").works(&[], "small-stack");
}

#[test]
fn it_is_enough_for_a_client_that_must_clean_for_itself() {
    let mut host = Host::new("-m8", "");
    let mut worker = Worker::spawn(host.command(&[], &["alone-on-small-stack"]));
    assert_eq!(worker.hear(), "attached");
    host.daemon.kill();
    assert!(worker.ask("").starts_with("ok"));
    host.daemon.revive();
    assert!(host.daemon.stat("direct_reclaims") > 0);
}

#[test]
fn it_is_enough_for_one_that_makes_the_heap() {
    let mut host = Host::new("-m8", "");
    host.daemon.terminate();
    std::fs::remove_dir_all(host.daemon.dir()).unwrap();
    for habit in ["small-stack", "cancel", "no-memory"] {
        assert!(
            Process::run(&mut host.command(&[], &[habit, "create=8m"])).success().starts_with("ok")
        );
        assert!(host.daemon.stat("segments_cleaned") > 0);
    }
    assert_mentions(host.complaint(&[], "create=much"), &["create=\"much\" is no size"]);
}

#[test]
fn it_is_enough_for_one_that_must_gather_room() {
    let mut host = Host::new("-m8 -M", "");
    let mut worker = Worker::spawn(host.command(&[], &["gather-on-small-stack"]));
    assert_eq!(worker.hear(), "attached");
    let _sleepers = wedge::stop_cleaners_until_none_is_free(&mut host.daemon, Version::Current);
    assert!(worker.ask("").starts_with("ok"));
}

#[test]
fn cancelling_waits_until_the_call_has_returned() {
    Host::new("-m8", "").works(&[], "cancel");
}

#[test]
fn threads_that_have_ended_keep_nothing() {
    Host::new("-m8", "").works(&[], "threads");
}

#[test]
fn mlockall_neither_fills_the_heap_nor_counts_it() {
    needs_root!();
    let host = Host::new("--elastic -m 1g", "");
    let limited = ["prlimit", "--memlock=8388608", "setpriv", "--bounding-set=-ipc_lock"];
    for launcher in [&[][..], &limited] {
        for mode in MODES {
            let mut worker = Worker::spawn(host.command(launcher, &["mlockall", mode]));
            assert_eq!(worker.hear(), "attached");
            let held_mib = host.daemon.heap().metadata().unwrap().blocks() / 2048;
            assert!(held_mib < 200, "{held_mib} MiB");
            assert!(worker.ask("").starts_with("ok"));
        }
    }
}

#[test]
fn a_limit_that_is_in_the_way_is_named() {
    let host = Host::new("-m256", "");
    for mode in MODES {
        assert_mentions(host.complaint(&["prlimit", "--as=100000000"], mode), &["RLIMIT_AS"]);
        assert_mentions(host.complaint(&["prlimit", "--nofile=5"], mode), &["open files"]);
    }
    let no_files = ["prlimit", "--fsize=0"];
    assert_mentions(host.complaint(&no_files, "guarded=1"), &["RLIMIT_FSIZE"]);
    // This leaves no room for a mailbox, so every write goes over the socket.
    host.works(&["prlimit", "--fsize=65536"], "none");
    assert!(host.command(&no_files, &["none"]).output().unwrap().status.success());
}

#[test]
fn with_no_memory_left_calls_fail_or_work_but_never_abort() {
    Host::new("-m8", "").works(&[], "no-memory");
}

#[test]
fn it_needs_no_proc() {
    needs_root!();
    let hide = "mount -t tmpfs none /proc && exec \"$@\"";
    Host::new("-m8", "").works(&["unshare", "--mount", "sh", "-c", hide, "-"], "none");
}

#[test]
fn sanitizers_find_nothing_to_report() {
    for sanitizers in ["address,undefined", "thread"] {
        let host = Host::new("-m8", &format!("-fsanitize={sanitizers}"));
        // Older sanitizers cannot cope with the wider randomisation of newer kernels.
        host.works(&["setarch", "--addr-no-randomize"], "none");
    }
}

#[test]
fn another_allocator_does_no_harm() {
    Host::new("-m8", "").works(&["LD_PRELOAD=libjemalloc.so.2"], "none");
}

#[test]
fn the_gate_can_be_turned_off_and_a_misspelling_is_refused() {
    let host = Host::new("-m8", "");
    for (launcher, setting) in [("KV_GATE=off", "guarded=0"), ("KV_GATE=nonsense", "gate=off")] {
        let said = Process::run(&mut host.command(&[launcher], &["none", setting])).success();
        assert_mentions(said, &["turned off"]);
    }
    assert_mentions(host.complaint(&["KV_GATE=of"], "guarded=0"), &["KV_GATE", "on or off"]);
    assert_mentions(host.complaint(&[], "gate=of"), &["gate=of"]);
}
