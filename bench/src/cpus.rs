use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// Confines this thread, and whatever it starts from now on, to one CPU until dropped.
pub struct Pinned(CpuSet);

impl Pinned {
    pub fn to_first_cpu() -> Result<Self> {
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        let first = (0..CpuSet::count()).find(|&cpu| allowed.is_set(cpu) == Ok(true));
        let mut only = CpuSet::new();
        only.set(first.context("no CPU is allowed")?)?;
        sched_setaffinity(Pid::from_raw(0), &only)?;
        Ok(Self(allowed))
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let _ = sched_setaffinity(Pid::from_raw(0), &self.0);
    }
}
