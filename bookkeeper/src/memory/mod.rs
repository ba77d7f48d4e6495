//! How much memory is idle: on the machine, in each enclosing cgroup, and on the heaps' file system.

mod stalls;
mod swap;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::statvfs::statvfs;

use crate::size::MIB;
use stalls::Stalls;
use swap::Swap;

const FILE_SYSTEM_HEADROOM: i64 = 8 * MIB as i64;
/// Bytes a second. No neighbour is expected to take memory faster.
const FASTEST_NEIGHBOUR: f64 = 16e9;
const SHORTEST_PAUSE: Duration = Duration::from_millis(4);

/// The names of a cgroup's files, and of lines in its `memory.stat`.
struct Files {
    limits: &'static [&'static str],
    usage: &'static str,
    idle_cache: &'static str,
    busy_caches: &'static [&'static str],
}

const V1: Files = Files {
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    idle_cache: "total_inactive_file",
    busy_caches: &["total_active_file"],
};
const V2: Files = Files {
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    idle_cache: "inactive_file",
    busy_caches: &["active_file", "slab_reclaimable"],
};

/// The machine's or a cgroup's, in bytes.
struct Limit<'a> {
    cgroup: Option<&'a Path>,
    all: i64,
    available: i64,
    /// What the kernel would free besides, before it killed a process.
    reclaimable: i64,
}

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
    proc: PathBuf,
    folder: PathBuf,
    /// Ours, and those around it.
    cgroups: Vec<(PathBuf, &'static Files)>,
    stalls: Stalls,
}

fn number_after(text: &str, name: &str) -> Option<i64> {
    text.split([' ', '\n', '='])
        .filter(|word| !word.is_empty())
        .skip_while(|&word| word != name)
        .nth(1)?
        .parse()
        .ok()
}

fn read(folder: &Path, name: &str) -> String {
    fs::read_to_string(folder.join(name)).unwrap_or_default()
}

fn number_in(folder: &Path, name: &str) -> Option<i64> {
    read(folder, name).trim().parse().ok()
}

impl Memory {
    pub fn find(folder: &Path) -> Self {
        Self::with_proc("/proc".as_ref(), folder)
    }

    fn with_proc(proc: &Path, folder: &Path) -> Self {
        let cgroups = enclosing_cgroups(proc);
        let stalls = Stalls::new(proc, cgroups.iter().map(|(path, _)| path.as_path()));
        Self { proc: proc.into(), folder: folder.into(), cgroups, stalls }
    }

    fn machine_bytes<const N: usize>(&self, names: [&str; N]) -> [Option<i64>; N] {
        let facts = read(&self.proc, "meminfo");
        names.map(|name| number_after(&facts, name).map(|kib| kib << 10))
    }

    fn limits(&self) -> impl Iterator<Item = Limit<'_>> {
        let [total, available] = self.machine_bytes(["MemTotal:", "MemAvailable:"]);
        let cgroups = self.cgroups.iter().filter_map(move |(path, files)| {
            let all = limit_of(path, files).filter(|&all| total.is_none_or(|it| all < 2 * it))?;
            let (used, details) = (number_in(path, files.usage)?, read(path, "memory.stat"));
            let detail = |name: &&str| number_after(&details, name).unwrap_or(0);
            // Version 1 does not tell the kernel's caches from the rest of its memory.
            let kernel = number_in(path, "memory.kmem.usage_in_bytes").unwrap_or(0);
            Some(Limit {
                cgroup: Some(path),
                all,
                available: all - used + detail(&files.idle_cache),
                reclaimable: files.busy_caches.iter().map(detail).sum::<i64>() + kernel,
            })
        });
        let machine = total.zip(available);
        cgroups.chain(machine.map(|(all, available)| Limit {
            cgroup: None,
            all,
            available,
            reclaimable: 0,
        }))
    }

    /// Each limit, with the swap that the kernel would use to keep to it.
    fn limits_with_swap(&self) -> impl Iterator<Item = (Limit<'_>, Swap)> {
        let allowed =
            Swap::allowed(&self.proc, self.cgroups.iter().map(|(path, _)| path.as_path()));
        self.limits().map(move |limit| {
            let swap = limit.cgroup.map_or(allowed, |path| allowed.at_limit_of(&self.proc, path));
            (limit, swap)
        })
    }

    /// The most that could ever be idle, in whole MiB.
    pub fn ceiling(&self) -> Option<usize> {
        self.limits().map(|limit| limit.all as usize / MIB * MIB).min()
    }

    /// The most that could ever be held, with the swap that we may use.
    pub fn capacity(&self) -> usize {
        let most = |(limit, swap): (Limit<'_>, Swap)| (limit.all + swap.all) as usize / MIB * MIB;
        self.limits_with_swap().map(most).min().unwrap_or(usize::MAX)
    }

    /// The most that can be taken now without waking the OOM killer. That includes busy caches, and
    /// the swap that we may use.
    pub fn obtainable(&self) -> usize {
        let left = |(limit, swap): (Limit<'_>, Swap)| {
            let margin = (limit.all / 64).clamp(8 * MIB as i64, 512 * MIB as i64);
            (limit.available + limit.reclaimable + swap.free - margin).max(0) as usize
        };
        self.limits_with_swap().map(left).min().unwrap_or(usize::MAX)
    }

    pub fn read(&mut self) -> Reading {
        let headroom_of = |limit: i64| (limit / 10).clamp(16 * MIB as i64, 4096 * MIB as i64);
        let system = statvfs(&self.folder).ok().filter(|system| system.blocks() > 0);
        let free = system.map(|system| {
            ((system.blocks_available() * system.fragment_size()) as i64, FILE_SYSTEM_HEADROOM)
        });
        let sources =
            self.limits().map(|limit| (limit.available, headroom_of(limit.all))).chain(free);
        let (spare, headroom) = sources
            .map(|(available, headroom)| (available - headroom, headroom))
            .min()
            .unwrap_or_default();
        Reading { spare, headroom, stall: self.stalls.share(Instant::now()) }
    }
}

/// Our memory cgroup and those around it, as far as they are mounted.
fn enclosing_cgroups(proc: &Path) -> Vec<(PathBuf, &'static Files)> {
    let (memberships, mounts) = (read(proc, "self/cgroup"), read(proc, "self/mountinfo"));
    let mut cgroups = Vec::new();
    for (mount, system) in mounts.lines().filter_map(|line| line.split_once(" - ")) {
        let [_, _, _, root, point, ..] = mount.split(' ').collect::<Vec<_>>()[..] else { continue };
        let (files, is_v1) = match system.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => (&V2, false),
            ["cgroup", _, controllers] if has_memory(controllers) => (&V1, true),
            _ => continue,
        };
        let Some(ours) = own_cgroup(&memberships, root, is_v1) else { continue };
        for path in ours.ancestors().map(|path| Path::new(point).join(path)) {
            if path.join(files.usage).exists() {
                cgroups.push((path, files));
            }
        }
    }
    cgroups
}

/// Our cgroup's path below `root`, from the lines of `/proc/self/cgroup`.
fn own_cgroup<'a>(memberships: &'a str, root: &str, is_v1: bool) -> Option<&'a Path> {
    for line in memberships.lines() {
        let [_, controllers, path] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        let is_for_memory = if is_v1 { has_memory(controllers) } else { controllers.is_empty() };
        if is_for_memory && let Ok(below_root) = Path::new(path).strip_prefix(root) {
            return Some(below_root);
        }
    }
    None
}

fn has_memory(controllers: &str) -> bool {
    controllers.split(',').any(|name| name == "memory")
}

fn limit_of(cgroup: &Path, files: &Files) -> Option<i64> {
    files.limits.iter().filter_map(|name| number_in(cgroup, name)).min()
}

#[cfg(test)]
mod tests {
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
        assert_eq!((memory.obtainable(), memory.capacity()), (3875 * MIB, 8000 * MIB));
        add_swap(root.path());
        assert_eq!((memory.obtainable(), memory.capacity()), (4875 * MIB, 10_000 * MIB));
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
        assert_eq!((memory.read().spare, memory.ceiling()), (250 * M, Some(1000 * MIB)));
        assert_eq!(memory.obtainable(), 350 * MIB + 9 - 1000 * MIB / 64);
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
        fs::write(root.join("meminfo"), read(root, "meminfo") + swap).unwrap();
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
            assert_eq!((memory.obtainable(), memory.capacity()), expected, "{name}");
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
        assert_eq!((memory.obtainable(), memory.capacity()), (72 * MIB, 120 * MIB));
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
