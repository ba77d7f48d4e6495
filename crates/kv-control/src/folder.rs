use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::process::geteuid;

pub const DEFAULT_POOL: &str = "default";
const SOCKET_NAME: &str = "control";
/// The longest path that fits in a socket address.
const MAX_SOCKET_PATH_BYTES: usize = 107;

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
        // Anyone can make a folder in /dev/shm, so the name alone proves nothing.
        let owned = |uid| Some(Self::of_user(uid)).filter(|folder| folder.belongs_to(uid));
        let candidates = || {
            let (own, system) = (owned(geteuid().as_raw()), Some(Self::system()));
            [own, system, owned(0)].into_iter().flatten()
        };
        Self::from_environment()
            .or_else(|| candidates().find(|folder| folder.socket().exists()))
            .or_else(|| candidates().find(|folder| folder.heap(DEFAULT_POOL).exists()))
            .unwrap_or_else(Self::own)
    }

    /// Whether somebody else has put a folder or a link where this user's belongs.
    pub fn is_usurped(&self) -> bool {
        *self == Self::own()
            && self.0.symlink_metadata().is_ok()
            && !self.belongs_to(geteuid().as_raw())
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

    /// Calls `work` with a path to the socket that fits in a socket address.
    pub fn with_socket_path<T>(&self, work: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
        let path = self.socket();
        if path.as_os_str().len() <= MAX_SOCKET_PATH_BYTES {
            return work(&path);
        }
        let folder = rustix::fs::open(&self.0, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        work(format!("/proc/self/fd/{}/{SOCKET_NAME}", folder.as_raw_fd()).as_ref())
    }

    fn of_user(uid: u32) -> Self {
        Self(format!("/dev/shm/libkv-{uid}").into())
    }

    fn belongs_to(&self, uid: u32) -> bool {
        self.0.symlink_metadata().is_ok_and(|status| status.is_dir() && status.uid() == uid)
    }
}
