//! What the ids of users and groups mean inside a user namespace.
//!
//! The kernel shows every id that the namespace does not map as the overflow id, usually 65534
//! (`user_namespaces(7)`). That number alone therefore proves nothing about a file or a process.

use std::fs::{self, File, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::LazyLock;

use nix::unistd::geteuid;

const USUAL_OVERFLOW_ID: u32 = 65534;

pub static USERS: LazyLock<Ids> = LazyLock::new(|| Ids::read("/proc".as_ref(), "uid"));
pub static GROUPS: LazyLock<Ids> = LazyLock::new(|| Ids::read("/proc".as_ref(), "gid"));

/// The user ids or the group ids of our namespace.
pub struct Ids {
    /// What unmapped ids are shown as. `None` if all are mapped, as outside any user namespace.
    pub overflow: Option<u32>,
    pub map: Vec<MappedRange>,
}

/// A line of a `uid_map` or a `gid_map`.
#[derive(Debug, PartialEq, Eq)]
pub struct MappedRange {
    pub inside: u64,
    /// In the reader's namespace, or in its parent if the map is the reader's own.
    pub outside: u64,
    pub len: u64,
}

impl Ids {
    /// `kind` is `uid` or `gid`.
    fn read(proc: &Path, kind: &str) -> Self {
        let (map, maps_all) = match read_map(&proc.join(format!("self/{kind}_map"))) {
            Ok(map) => {
                let mapped: u64 = map.iter().map(|range| range.len).sum();
                (map, mapped == u64::from(u32::MAX))
            }
            // A kernel without user namespaces has no such file. Without /proc, we cannot know.
            Err(error) => {
                (Vec::new(), error.kind() == ErrorKind::NotFound && proc.join("self").exists())
            }
        };
        if maps_all {
            return Self { overflow: None, map };
        }
        let text = fs::read_to_string(proc.join(format!("sys/kernel/overflow{kind}")));
        let overflow = text.unwrap_or_default().trim().parse().unwrap_or(USUAL_OVERFLOW_ID);
        Self { overflow: Some(overflow), map }
    }

    pub fn is_ambiguous(&self, id: u32) -> bool {
        self.overflow == Some(id)
    }

    pub fn is_mapped(&self, id: u32) -> bool {
        self.map.iter().any(|range| (range.inside..range.inside + range.len).contains(&id.into()))
    }
}

pub fn read_map(path: &Path) -> std::io::Result<Vec<MappedRange>> {
    let text = fs::read_to_string(path)?;
    let numbers: Vec<u64> = text.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    let range = |line: &[u64]| MappedRange { inside: line[0], outside: line[1], len: line[2] };
    Ok(numbers.chunks_exact(3).map(range).collect())
}

/// Whether the file belongs to our user. `status` is that of `path`.
pub fn is_own_file(path: &Path, status: &Metadata) -> bool {
    status.uid() == geteuid().as_raw()
        && (!USERS.is_ambiguous(status.uid()) || opens_as_owner(path))
}

/// The kernel grants `O_NOATIME` only to a file's owner, whom it knows by the real id.
pub fn opens_as_owner(path: &Path) -> bool {
    let flags = libc::O_NOATIME | libc::O_NOFOLLOW | libc::O_NONBLOCK;
    File::options().read(true).custom_flags(flags).open(path).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn overflow_with(files: &[(&str, &str)]) -> Option<u32> {
        let proc = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = proc.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        Ids::read(proc.path(), "uid").overflow
    }

    #[test]
    fn an_id_is_ambiguous_unless_all_are_known_to_be_mapped() {
        assert_eq!(overflow_with(&[("self/uid_map", "  0  0 4294967295\n")]), None);
        assert_eq!(overflow_with(&[("self/status", "")]), None);
        assert_eq!(overflow_with(&[]), Some(65534));
        assert_eq!(overflow_with(&[("self/uid_map", "")]), Some(65534));
        let container = ("self/uid_map", "0 1000 1\n1 100000 65536\n");
        assert_eq!(overflow_with(&[container, ("sys/kernel/overflowuid", "99\n")]), Some(99));
    }
}
