//! A memory limit for this process and its children.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

/// A cgroup inside our own, which we leave again when this is dropped.
pub struct Cgroup {
    parent: PathBuf,
    path: PathBuf,
    is_v1: bool,
}

impl Cgroup {
    pub fn enter(limit_mib: usize) -> Result<Self> {
        let memberships = fs::read_to_string("/proc/self/cgroup")?;
        let ours = |marker| {
            memberships.lines().find_map(|line| line.split_once(marker)).map(|(_, path)| path)
        };
        let (parent, is_v1) = match ours(":memory:") {
            Some(path) => (PathBuf::from(format!("/sys/fs/cgroup/memory{path}")), true),
            None => (
                format!("/sys/fs/cgroup{}", ours("0::").context("this process has no cgroup")?)
                    .into(),
                false,
            ),
        };
        let cgroup =
            Self { path: parent.join(format!("kv-bench-{}", std::process::id())), parent, is_v1 };
        let enter = || {
            fs::create_dir(&cgroup.path)?;
            fs::write(cgroup.path.join("cgroup.procs"), "0")?;
            if !is_v1 {
                fs::write(cgroup.parent.join("cgroup.subtree_control"), "+memory")?;
            }
            fs::write(
                cgroup.path.join(if is_v1 { "memory.limit_in_bytes" } else { "memory.max" }),
                (limit_mib << 20).to_string(),
            )
        };
        enter().context("cannot make a memory cgroup; run as root, or under systemd-run --user --scope -p Delegate=yes")?;
        Ok(cgroup)
    }

    pub fn oom_kills(&self) -> Result<u64> {
        let events = fs::read_to_string(self.path.join(if self.is_v1 {
            "memory.oom_control"
        } else {
            "memory.events"
        }))?;
        Ok(events
            .lines()
            .find_map(|line| line.strip_prefix("oom_kill "))
            .context("the kernel does not count kills")?
            .parse()?)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        if !self.is_v1 {
            let _ = fs::write(self.parent.join("cgroup.subtree_control"), "-memory");
        }
        let _ = fs::write(self.parent.join("cgroup.procs"), "0");
        let _ = fs::remove_dir(&self.path);
    }
}
