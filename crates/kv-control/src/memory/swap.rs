//! How much of the machine's swap our pages may take.

use std::path::Path;

use super::{number_after, number_in, read};

/// In bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Swap {
    pub all: i64,
    pub free: i64,
}

impl Swap {
    /// The machine's, within the swap limit of each version 2 cgroup around us.
    pub fn allowed<'a>(proc: &Path, cgroups: impl Iterator<Item = &'a Path>) -> Self {
        let facts = read(proc, "meminfo");
        let bytes = |name| number_after(&facts, name).unwrap_or(0) << 10;
        let mut swap = Self { all: bytes("SwapTotal:"), free: bytes("SwapFree:") };
        for cgroup in cgroups {
            let limits = ["memory.swap.max", "memory.swap.high"].into_iter();
            if let Some(limit) = limits.filter_map(|name| number_in(cgroup, name)).min() {
                let used = number_in(cgroup, "memory.swap.current").unwrap_or(0);
                swap = swap.within(limit, used.min(limit));
            }
        }
        swap
    }

    /// What the kernel would use of it to keep this cgroup within its memory limit.
    pub fn at_limit_of(self, proc: &Path, cgroup: &Path) -> Self {
        let swappiness = number_in(cgroup, "memory.swappiness");
        if swappiness.or_else(|| number_in(proc, "sys/vm/swappiness")) == Some(0) {
            return Self::default();
        }
        // Version 1 limits memory and swap together. What is swapped beyond the difference
        // between its two limits comes off the memory, so `free` can be negative.
        let beyond_memory = |name| {
            let both = number_in(cgroup, &format!("memory.memsw.{name}"))?;
            Some(both - number_in(cgroup, &format!("memory.{name}"))?)
        };
        match (beyond_memory("limit_in_bytes"), beyond_memory("usage_in_bytes")) {
            (Some(limit), Some(used)) => self.within(limit, used.max(0)),
            _ => self,
        }
    }

    fn within(self, limit: i64, used: i64) -> Self {
        Self { all: self.all.min(limit), free: self.free.min(limit - used) }
    }
}
