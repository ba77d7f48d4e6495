//! The limits on this process's memory: the machine's, and those of the cgroups around it.

mod swap;

use std::fs;
use std::path::{Path, PathBuf};

use crate::size::MIB;
use crate::space::is_on_tmpfs;
use swap::Swap;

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
pub struct Limit<'a> {
    cgroup: Option<&'a Path>,
    pub all: i64,
    pub available: i64,
    /// What the kernel would free besides, before it killed a process.
    reclaimable: i64,
}

pub struct Limits {
    proc: PathBuf,
    /// Ours, and those around it.
    cgroups: Vec<(PathBuf, &'static Files)>,
}

/// The number that follows a name in one of the kernel's reports.
pub fn number_after(text: &str, name: &str) -> Option<i64> {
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

impl Limits {
    pub fn find() -> Self {
        Self::with_proc("/proc".as_ref())
    }

    pub fn with_proc(proc: &Path) -> Self {
        Self { proc: proc.into(), cgroups: enclosing_cgroups(proc) }
    }

    /// `None` for a file on a disk. A tmpfs may promise more than there is, and then does not refuse:
    /// the kernel kills programs to make room.
    pub fn behind(file: &fs::File) -> Option<Self> {
        is_on_tmpfs(file).unwrap_or(false).then(Self::find)
    }

    pub fn cgroups(&self) -> impl Iterator<Item = &Path> {
        self.cgroups.iter().map(|(path, _)| path.as_path())
    }

    fn machine_bytes<const N: usize>(&self, names: [&str; N]) -> [Option<i64>; N] {
        let facts = read(&self.proc, "meminfo");
        names.map(|name| number_after(&facts, name).map(|kib| kib << 10))
    }

    pub fn each(&self) -> impl Iterator<Item = Limit<'_>> {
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
        let allowed = Swap::allowed(&self.proc, self.cgroups());
        self.each().map(move |limit| {
            let swap = limit.cgroup.map_or(allowed, |path| allowed.at_limit_of(&self.proc, path));
            (limit, swap)
        })
    }

    /// The most that could ever be idle, in whole MiB.
    pub fn ceiling(&self) -> Option<usize> {
        self.each().map(|limit| limit.all as usize / MIB * MIB).min()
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
