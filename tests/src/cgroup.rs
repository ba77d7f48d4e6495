//! Memory cgroups to run a bookkeeper in.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::Daemon;

/// A cgroup with a memory limit, inside our own.
pub struct Cgroup(PathBuf, &'static str);

impl Cgroup {
    pub fn new(limit_mib: u64) -> Option<Self> {
        let memberships = fs::read_to_string("/proc/self/cgroup").ok()?;
        let ours = |marker| {
            memberships.lines().find_map(|line| line.split_once(marker)).map(|(_, path)| path)
        };
        let (parent, limit) = match ours(":memory:") {
            Some(path) => (format!("/sys/fs/cgroup/memory{path}"), "memory.limit_in_bytes"),
            None => (format!("/sys/fs/cgroup{}", ours("0::")?), "memory.max"),
        };
        let path = PathBuf::from(parent).join(format!("kv-test-{}", nix::unistd::gettid()));
        fs::create_dir(&path).ok()?;
        let cgroup = Self(path, limit);
        cgroup.limit(limit_mib).ok().map(|()| cgroup)
    }

    pub fn limit(&self, mib: u64) -> std::io::Result<()> {
        self.set(self.1, mib << 20)
    }

    pub fn set(&self, file: &str, value: u64) -> std::io::Result<()> {
        fs::write(self.0.join(file), value.to_string())
    }

    pub fn get(&self, file: &str) -> u64 {
        fs::read_to_string(self.0.join(file)).unwrap().trim().parse().unwrap()
    }

    /// One inside this, without a limit of its own. For version 2.
    pub fn inner(&self, name: &str) -> Self {
        fs::write(self.0.join("cgroup.subtree_control"), "+memory").unwrap();
        fs::create_dir(self.0.join(name)).unwrap();
        Self(self.0.join(name), self.1)
    }

    pub fn start(&self, daemon: &mut Daemon) {
        daemon.launch(self.around(daemon));
        daemon.await_ready();
    }

    /// The daemon's command, to be run in here.
    pub fn around(&self, daemon: &Daemon) -> Command {
        let (inner, mut command) = (daemon.command(), self.shell(daemon));
        command.arg(inner.get_program()).args(inner.get_args());
        command
    }

    /// Runs its further arguments in here.
    pub fn shell(&self, daemon: &Daemon) -> Command {
        let mut command = daemon.command_for("sh");
        command.args(["-c", "echo $$ >$0/cgroup.procs && exec \"$@\""]).arg(&self.0);
        command
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}
