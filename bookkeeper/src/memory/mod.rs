//! How much memory is idle: on the machine, in each enclosing cgroup, and on the heaps' file system.

mod stalls;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use kv_control::memory::Limits;
use nix::sys::statvfs::statvfs;

use crate::size::MIB;
use stalls::Stalls;

const FILE_SYSTEM_HEADROOM: i64 = 8 * MIB as i64;
/// Bytes a second. No neighbour is expected to take memory faster.
const FASTEST_NEIGHBOUR: f64 = 16e9;
const SHORTEST_PAUSE: Duration = Duration::from_millis(4);

/// Of whatever is closest to its limit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    /// The bytes that are available beyond the headroom.
    pub spare: i64,
    pub headroom: i64,
    /// The share of the last window in which tasks waited for memory that we could give them. Each
    /// window is told once.
    pub stall: f64,
}

impl Reading {
    pub fn safe_pause(&self) -> Duration {
        Duration::from_secs_f64((self.spare + self.headroom).max(0) as f64 / FASTEST_NEIGHBOUR)
            .max(SHORTEST_PAUSE)
    }
}

pub struct Memory {
    limits: Limits,
    folder: PathBuf,
    stalls: Stalls,
}

impl Memory {
    pub fn find(folder: &Path) -> Self {
        Self::with_proc("/proc".as_ref(), folder)
    }

    fn with_proc(proc: &Path, folder: &Path) -> Self {
        let limits = Limits::with_proc(proc);
        Self { stalls: Stalls::new(proc, limits.cgroups()), limits, folder: folder.into() }
    }

    pub fn read(&mut self) -> Reading {
        let headroom_of = |limit: i64| (limit / 10).clamp(16 * MIB as i64, 4096 * MIB as i64);
        let system = statvfs(&self.folder).ok().filter(|system| system.blocks() > 0);
        let free = system.map(|system| {
            ((system.blocks_available() * system.fragment_size()) as i64, FILE_SYSTEM_HEADROOM)
        });
        let sources =
            self.limits.each().map(|limit| (limit.available, headroom_of(limit.all))).chain(free);
        let (spare, headroom) = sources
            .map(|(available, headroom)| (available - headroom, headroom))
            .min()
            .unwrap_or_default();
        Reading { spare, headroom, stall: self.stalls.share(Instant::now()) }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const M: i64 = MIB as i64;

    fn machine(files: &[(&str, String)]) -> (tempfile::TempDir, Memory) {
        let root = tempfile::tempdir().unwrap();
        let meminfo = ("meminfo", "MemTotal:  8192000 kB\nMemAvailable:  4096000 kB\n".to_owned());
        for (name, text) in files.iter().chain([&meminfo]) {
            fs::create_dir_all(root.path().join(name).parent().unwrap()).unwrap();
            fs::write(root.path().join(name), text.replace("ROOT", root.path().to_str().unwrap()))
                .unwrap();
        }
        let memory = Memory::with_proc(root.path(), "/proc".as_ref());
        (root, memory)
    }

    #[test]
    fn without_a_cgroup_the_machine_decides() {
        assert_eq!(
            machine(&[]).1.read(),
            Reading { spare: 3200 * M, headroom: 800 * M, stall: 0.0 }
        );
    }

    #[test]
    fn swap_can_be_obtained_but_is_not_idle() {
        let (root, mut memory) = machine(&[]);
        assert_eq!(
            (memory.limits.obtainable(), memory.limits.capacity()),
            (3875 * MIB, 8000 * MIB)
        );
        add_swap(root.path());
        assert_eq!(
            (memory.limits.obtainable(), memory.limits.capacity()),
            (4875 * MIB, 10_000 * MIB)
        );
        assert_eq!(memory.read().spare, 3200 * M);
    }

    #[test]
    fn the_tightest_enclosing_cgroup_decides_in_version_2() {
        let (_root, mut memory) = machine(&[
            ("self/cgroup", "0::/a/b\n".into()),
            ("self/mountinfo", "1 2 0:3 / ROOT/v2 rw shared:4 - cgroup2 cgroup2 rw\n".into()),
            ("v2/a/b/memory.max", "max\n".into()),
            ("v2/a/b/memory.current", "5\n".into()),
            ("v2/a/memory.max", format!("{}\n", 2000 * M)),
            ("v2/a/memory.high", format!("{}\n", 1000 * M)),
            ("v2/a/memory.current", format!("{}\n", 700 * M)),
            ("v2/a/memory.stat", format!("active_file 9\ninactive_file {}\n", 50 * M)),
        ]);
        assert_eq!((memory.read().spare, memory.limits.ceiling()), (250 * M, Some(1000 * MIB)));
        assert_eq!(memory.limits.obtainable(), 350 * MIB + 9 - 1000 * MIB / 64);
    }

    /// We are in `v2/a/b`, and `v2/a` has a limit of 100 MiB, of which nothing is in use.
    fn nested() -> (tempfile::TempDir, Memory) {
        machine(&[
            ("self/cgroup", "0::/a/b\n".into()),
            ("self/mountinfo", "1 2 0:3 / ROOT/v2 rw - cgroup2 cgroup2 rw\n".into()),
            ("v2/a/b/memory.current", "0\n".into()),
            ("v2/a/memory.current", "0\n".into()),
            ("v2/a/memory.max", format!("{}\n", 100 * M)),
            ("v2/a/memory.events.local", String::new()),
            ("pressure/memory", String::new()),
            ("sys/vm/swappiness", "60\n".into()),
        ])
    }

    fn add_swap(root: &Path) {
        let swap = "SwapTotal: 2048000 kB\nSwapFree: 1024000 kB\n";
        let facts = fs::read_to_string(root.join("meminfo")).unwrap();
        fs::write(root.join("meminfo"), facts + swap).unwrap();
    }

    #[test]
    fn stalls_count_only_where_a_limit_that_we_share_is_reached() {
        let ((root, mut memory), start) = (nested(), Instant::now());
        let write = |name, text: String| fs::write(root.path().join(name), text).unwrap();
        for (window, (limit_hits, scans, expected)) in
            (0..).zip([(0, 0, 0.0), (0, 0, 0.0), (1, 0, 0.25), (1, 0, 0.0), (1, 9, 0.5)])
        {
            write("pressure/memory", format!("some avg10=0.00 total={}\n", window * 500_000));
            write("v2/a/memory.pressure", format!("some avg10=0.00 total={}\n", window * 250_000));
            write("v2/a/memory.events.local", format!("low 0\nhigh 0\nmax {limit_hits}\n"));
            write("vmstat", format!("pgscan_kswapd {scans}\npgscan_file {window}\n"));
            assert_eq!(memory.stalls.share(start + window * stalls::WINDOW), expected, "{window}");
        }
    }

    #[test]
    fn swap_counts_as_far_as_every_cgroup_allows_in_version_2() {
        let (root, memory) = nested();
        add_swap(root.path());
        for (name, value, obtainable, capacity) in [
            ("v2/a/b/memory.swap.max", "max".into(), 1092, 2100),
            ("v2/a/b/memory.swap.max", (50 * M).to_string(), 142, 150),
            ("v2/a/b/memory.swap.current", (20 * M).to_string(), 122, 150),
            ("v2/a/memory.swap.max", (10 * M).to_string(), 102, 110),
            ("sys/vm/swappiness", "0".into(), 92, 100),
        ] {
            fs::write(root.path().join(name), value).unwrap();
            let expected = (obtainable * MIB, capacity * MIB);
            assert_eq!((memory.limits.obtainable(), memory.limits.capacity()), expected, "{name}");
        }
    }

    #[test]
    fn memory_and_swap_have_one_limit_in_version_1() {
        let (root, memory) = machine(&[
            ("self/cgroup", "2:memory:/\n".into()),
            ("self/mountinfo", "1 2 0:3 / ROOT/v1 rw - cgroup cgroup rw,memory\n".into()),
            ("v1/memory.limit_in_bytes", format!("{}\n", 100 * M)),
            ("v1/memory.usage_in_bytes", format!("{}\n", 10 * M)),
            ("v1/memory.memsw.limit_in_bytes", format!("{}\n", 120 * M)),
            ("v1/memory.memsw.usage_in_bytes", format!("{}\n", 40 * M)),
        ]);
        add_swap(root.path());
        assert_eq!((memory.limits.obtainable(), memory.limits.capacity()), (72 * MIB, 120 * MIB));
    }

    #[test]
    fn a_container_sees_its_own_cgroup_as_the_mount_in_version_1() {
        let (_root, mut memory) = machine(&[
            ("self/cgroup", "3:cpu:/other\n2:memory:/docker/x\n".into()),
            ("self/mountinfo", "1 2 0:3 /docker/x ROOT/v1 rw - cgroup cgroup rw,memory\n".into()),
            ("v1/memory.limit_in_bytes", format!("{}\n", 500 * M)),
            ("v1/memory.usage_in_bytes", format!("{}\n", 480 * M)),
        ]);
        assert_eq!(memory.read().spare, -30 * M);
    }
}
