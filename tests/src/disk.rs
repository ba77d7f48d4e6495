//! Disks for a backup, which only the calling thread and its children see. They need root.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::statvfs::statvfs;

use crate::Process;

const NONE: Option<&str> = None;

/// It is unmounted when dropped.
pub struct Disk(pub PathBuf);

impl Disk {
    /// Call once, before starting whatever is to see the disks.
    pub fn enter_namespace() {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).unwrap();
    }

    pub fn in_memory(path: &Path, mib: usize) -> Self {
        fs::create_dir_all(path).unwrap();
        let size = format!("size={mib}m");
        mount(Some("disk"), path, Some("tmpfs"), MsFlags::empty(), Some(&*size)).unwrap();
        Self(path.into())
    }

    /// Shows the folder `from` at `path`.
    pub fn bound(from: &Path, path: &Path) -> Self {
        mount(Some(from), path, NONE, MsFlags::MS_BIND, NONE).unwrap();
        Self(path.into())
    }

    /// A real file system, which can be frozen. `None` where there are no loop devices.
    pub fn on_ext4(path: &Path) -> Option<Self> {
        let image = path.with_extension("image");
        fs::create_dir_all(path)
            .and(File::create(&image).and_then(|it| it.set_len(64 << 20)))
            .unwrap();
        Process::run(Command::new("mkfs.ext4").arg("-q").arg(&image)).success();
        let mounted = Process::run(Command::new("mount").args(["-o", "loop"]).args([&image, path]));
        (mounted.code == Some(0)).then(|| Self(path.into()))
    }

    pub fn make_read_only(&self) {
        mount(NONE, &self.0, NONE, MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY, NONE).unwrap();
    }

    /// Every write to a frozen disk hangs.
    pub fn set_frozen(&self, is_frozen: bool) {
        let flag = if is_frozen { "--freeze" } else { "--unfreeze" };
        Process::run(Command::new("fsfreeze").arg(flag).arg(&self.0)).success();
    }

    /// As another program would. Returns the file that does it.
    pub fn fill(&self) -> PathBuf {
        let (path, system) = (self.0.join("filler"), statvfs(&self.0).unwrap());
        let free = system.blocks_available() * system.fragment_size();
        // The bookkeeper may take some of it meanwhile.
        let _ = fs::write(&path, vec![1; free as usize + (1 << 20)]);
        path
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze").arg("--unfreeze").arg(&self.0).output();
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
    }
}
