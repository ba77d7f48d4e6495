//! A bookkeeper in a folder of its own.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use libkv_client::{Client, Options};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::wire::Wire;
use crate::{Output, Process, Version, Worker, program, wait_until};

/// A folder in memory that other users can reach.
pub fn scratch_dir() -> TempDir {
    let mut builder = tempfile::Builder::new();
    builder.prefix("kv-test-").permissions(Permissions::from_mode(0o755));
    builder.tempdir_in("/dev/shm").unwrap()
}

/// Starts a bookkeeper that `Client::attach` finds. Each example runs in a process of its own.
pub fn for_doc_test() -> Daemon {
    let daemon = Daemon::start("-m8");
    // SAFETY: the example is the process's only thread.
    unsafe { std::env::set_var("KV_DIR", daemon.dir()) };
    daemon
}

pub struct Daemon {
    process: Option<Process>,
    pub flags: String,
    /// Of the bookkeeper that starts next, and of `kvctl`.
    pub version: Version,
    is_on_overlay: bool,
    scratch: TempDir,
}

impl Daemon {
    /// Not started yet.
    pub fn new(flags: &str) -> Self {
        Self::inside(scratch_dir(), flags)
    }

    pub fn inside(scratch: TempDir, flags: &str) -> Self {
        Self {
            process: None,
            flags: flags.into(),
            version: Version::Current,
            is_on_overlay: false,
            scratch,
        }
    }

    #[track_caller]
    pub fn start(flags: &str) -> Self {
        let mut daemon = Self::new(flags);
        daemon.revive();
        daemon
    }

    /// Started, with memcached's protocol on [`Daemon::socket`].
    #[track_caller]
    pub fn serving(flags: &str) -> Self {
        let mut daemon = Self::new(flags);
        daemon.flags += &format!(" -s {}", daemon.socket().display());
        daemon.revive();
        daemon
    }

    pub fn socket(&self) -> PathBuf {
        self.path("socket")
    }

    #[track_caller]
    pub fn wire(&self) -> Wire {
        Wire::to(&self.socket())
    }

    /// A path beside the bookkeeper's folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn dir(&self) -> PathBuf {
        self.path("kv")
    }

    pub fn heap(&self) -> PathBuf {
        self.dir().join("default.heap")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// Any program, with `KV_DIR` set.
    pub fn command_for(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.env("KV_DIR", self.dir());
        command
    }

    pub fn command(&self) -> Command {
        let mut command = self.command_for(self.version.program("kv-bookkeeper"));
        command.args(self.flags.split_whitespace());
        command
    }

    /// Does not wait until it is ready.
    pub fn launch(&mut self, mut command: Command) {
        self.process = None;
        command.stderr(File::create(self.path("log")).unwrap());
        self.process = Some(Process::spawn(&mut command));
    }

    #[track_caller]
    pub fn await_ready(&mut self) {
        wait_until("the bookkeeper is ready", || {
            let ended = self.process().has_ended();
            let ready = self.log().contains("ready in");
            assert!(ready || !ended, "the bookkeeper ended:\n{}", self.log());
            ready
        });
    }

    /// Kills the bookkeeper if there is one, and starts another.
    #[track_caller]
    pub fn revive(&mut self) {
        self.launch(self.command());
        self.await_ready();
    }

    /// Why it does not start.
    #[track_caller]
    pub fn refusal(&self) -> String {
        Process::run(&mut self.command()).failure(1)
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("it was started")
    }

    pub fn is_launched(&self) -> bool {
        self.process.is_some()
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    #[track_caller]
    pub fn terminate(&mut self) {
        self.process().signal(Signal::SIGTERM);
        assert!(self.process().wait().success(), "{}", self.log());
        self.process = None;
    }

    pub fn options(&self) -> Options {
        Options::new().dir(self.dir())
    }

    #[track_caller]
    pub fn attach(&self) -> Client {
        self.options().attach().unwrap()
    }

    /// Not attached yet.
    pub fn new_worker(&self) -> Worker {
        Worker::spawn(self.command_for(program("kv-worker")))
    }

    #[track_caller]
    pub fn worker(&self) -> Worker {
        let mut worker = self.new_worker();
        worker.order("attach");
        worker
    }

    /// With a variable in its environment.
    #[track_caller]
    pub fn worker_with(&self, name: &str, value: &str, attach: &str) -> Worker {
        let mut command = self.command_for(program("kv-worker"));
        command.env(name, value);
        let mut worker = Worker::spawn(command);
        worker.order(attach);
        worker
    }

    #[track_caller]
    pub fn kvctl(&self, arguments: &str) -> Output {
        Process::run(
            self.command_for(self.version.program("kvctl")).args(arguments.split_whitespace()),
        )
    }

    #[track_caller]
    pub fn stat(&self, name: &str) -> u64 {
        self.attach().stats().unwrap().get(name).unwrap()
    }

    #[track_caller]
    pub fn attach_to(&self, pool: &str) -> Client {
        self.options().pool(pool).attach().unwrap()
    }

    /// Not started yet, with a slow tier in the file `slow`.
    pub fn tiered(flags: &str) -> Self {
        let mut daemon = Self::new(flags);
        daemon.flags += &format!(" --slow-tier {}", daemon.path("slow").display());
        daemon
    }

    /// Not started yet, with its folder on an overlayfs that only this thread and its children see.
    pub fn on_overlay(flags: &str) -> Self {
        let mut daemon = Self::new(flags);
        let [lower, upper, work, merged] = ["lower", "upper", "work", "kv"].map(|name| {
            fs::create_dir(daemon.path(name)).unwrap();
            daemon.path(name).display().to_string()
        });
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        let nothing = None::<&str>;
        mount(nothing, "/", nothing, MsFlags::MS_REC | MsFlags::MS_PRIVATE, nothing).unwrap();
        let layers = format!("lowerdir={lower},upperdir={upper},workdir={work}");
        mount(Some("overlay"), &*merged, Some("overlay"), MsFlags::empty(), Some(&*layers))
            .unwrap();
        daemon.is_on_overlay = true;
        daemon
    }

    /// Without the bookkeeper's own entry.
    pub fn clients(&self) -> Vec<Value> {
        let all: Vec<Value> =
            serde_json::from_str(&self.kvctl("clients --json").success()).unwrap();
        all.into_iter().filter(|client| client["protection"] != "bookkeeper").collect()
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        self.kvctl("check").success();
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the bookkeeper's log:\n{}", self.log());
        }
        if self.is_on_overlay {
            let _ = umount2(&self.dir(), MntFlags::MNT_DETACH);
        }
    }
}
