//! Where a bookkeeper keeps its files, and how a client finds that folder.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::process::geteuid;

pub const DEFAULT_POOL: &str = "default";
/// What a pool's name must be, since it becomes a file's.
pub const POOL_NAME_RULE: &str = "a pool's name has 1 to 32 letters, digits, - or _";
const DRAFT: &str = ".heap.draft-";
const DRAFT_DIGITS: usize = 16;
const SOCKET_NAME: &str = "control";
/// The longest path that fits in a socket address.
const MAX_SOCKET_PATH_BYTES: usize = 107;
const USUAL_OVERFLOW_UID: u32 = 65534;

pub fn is_pool_name(name: &str) -> bool {
    (1..=32).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// Whose [draft](Folder::draft) a file of this name is, if anyone's.
pub fn pool_of_draft(name: &str) -> Option<&str> {
    let (pool, digits) = name.split_once(DRAFT)?;
    let is_number = digits.len() == DRAFT_DIGITS && digits.bytes().all(|it| it.is_ascii_hexdigit());
    (is_pool_name(pool) && is_number).then_some(pool)
}

/// The pool that `KV_POOL` names, or else the default one.
pub fn pool_from_environment() -> String {
    let named = std::env::var_os("KV_POOL").filter(|name| !name.is_empty());
    named.map_or(DEFAULT_POOL.into(), |name| name.to_string_lossy().into())
}

/// The folder with one bookkeeper's heap files and control socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Folder(PathBuf);

impl Folder {
    /// The path is made absolute, since a daemonizing program changes its directory.
    pub fn at(path: &Path) -> Self {
        Self(std::path::absolute(path).unwrap_or_else(|_| path.to_owned()))
    }

    /// The one that `KV_DIR` names.
    pub fn from_environment() -> Option<Self> {
        std::env::var_os("KV_DIR")
            .filter(|path| !path.is_empty())
            .map(|path| Self::at(path.as_ref()))
    }

    /// Where this user's bookkeeper goes by default.
    pub fn own() -> Self {
        Self::of_user(geteuid().as_raw())
    }

    /// Where a service goes by default.
    pub fn system() -> Self {
        Self("/run/libkv".into())
    }

    /// Where a client looks: in `KV_DIR`, or else for its user's bookkeeper, the system's, or root's.
    pub fn find() -> Self {
        Self::named_or_served()
            .or_else(|| Self::usual().find(|folder| folder.heap(DEFAULT_POOL).exists()))
            .unwrap_or_else(Self::own)
    }

    /// The same for a client that would sooner make a heap than use another user's that nobody serves.
    pub fn find_or_own() -> Self {
        // The service may be restarting, and a second cache would never join the first.
        let of_the_service =
            || Some(Self::system()).filter(|folder| !folder.pools_with("heap").is_empty());
        Self::named_or_served().or_else(of_the_service).unwrap_or_else(Self::own)
    }

    fn named_or_served() -> Option<Self> {
        Self::from_environment().or_else(|| Self::usual().find(|folder| folder.socket().exists()))
    }

    fn usual() -> impl Iterator<Item = Self> {
        // Anyone can make a folder in /dev/shm, so the name alone proves nothing.
        let owned = |uid| Some(Self::of_user(uid)).filter(|folder| folder.belongs_to(uid));
        [owned(geteuid().as_raw()), Some(Self::system()), owned(0)].into_iter().flatten()
    }

    /// Whether somebody else has put a folder or a link where this user's belongs.
    pub fn is_usurped(&self) -> bool {
        *self == Self::own()
            && self.0.symlink_metadata().is_ok()
            && !self.belongs_to(geteuid().as_raw())
    }

    /// Fails if creating it would make a folder named `~`, which nobody means.
    pub fn ensure_no_tilde(&self) -> io::Result<()> {
        if self.0.ancestors().any(|path| path.ends_with("~") && !path.exists()) {
            return Err(io::Error::other("only a shell expands ~, so write the full path"));
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn socket(&self) -> PathBuf {
        self.0.join(SOCKET_NAME)
    }

    pub fn heap(&self, pool: &str) -> PathBuf {
        self.0.join(format!("{pool}.heap"))
    }

    /// Where a client makes a heap, before that gets its name.
    pub fn draft(&self, pool: &str, number: u64) -> PathBuf {
        self.0.join(format!("{pool}{DRAFT}{number:0DRAFT_DIGITS$x}"))
    }

    /// The pools that have a file of this kind here, such as `heap`, in order.
    pub fn pools_with(&self, extension: &str) -> Vec<String> {
        let names = self.0.read_dir().into_iter().flatten().filter_map(|entry| {
            let name = entry.ok()?.file_name().into_string().ok()?;
            let pool = name.strip_suffix(extension)?.strip_suffix('.')?;
            is_pool_name(pool).then(|| pool.to_owned())
        });
        let mut names: Vec<_> = names.collect();
        names.sort();
        names
    }

    /// Calls `work` with a path to the socket that fits in a socket address. A long path is
    /// shortened through `/proc`.
    pub fn with_socket_path<T>(&self, work: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
        let path = self.socket();
        if path.as_os_str().len() <= MAX_SOCKET_PATH_BYTES {
            return work(&path);
        }
        let folder = rustix::fs::open(&self.0, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let alias = PathBuf::from(format!("/proc/self/fd/{}", folder.as_raw_fd()));
        // Otherwise the socket would seem to be missing, and with it the bookkeeper.
        if !alias.exists() && path.exists() {
            return Err(io::Error::other(format!(
                "the path of its socket is longer than {MAX_SOCKET_PATH_BYTES} bytes, which works \
                 only with /proc; mount /proc, or set KV_DIR to a shorter path or a symbolic link"
            )));
        }
        work(&alias.join(SOCKET_NAME))
    }

    fn of_user(uid: u32) -> Self {
        Self(format!("/dev/shm/libkv-{uid}").into())
    }

    fn belongs_to(&self, uid: u32) -> bool {
        if !self.0.symlink_metadata().is_ok_and(|status| status.is_dir() && status.uid() == uid) {
            return false;
        }
        if uid != overflow_uid() {
            return true;
        }
        // The number proves nothing, but the kernel grants `O_NOATIME` only to the real owner.
        let flags = OFlags::NOATIME | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        rustix::fs::open(&self.0, flags, Mode::empty()).is_ok()
    }
}

/// Inside a user namespace, every user that it does not map is shown with this id.
fn overflow_uid() -> u32 {
    let text = std::fs::read_to_string("/proc/sys/kernel/overflowuid").unwrap_or_default();
    text.trim().parse().unwrap_or(USUAL_OVERFLOW_UID)
}
