//! Asking whether files and folders could be made, without making them.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::sys::statfs::{self, FsType, statfs};
use nix::unistd::{AccessFlags, eaccess};

use crate::paths::{absolute, resolve};

const LONGEST_NAME_BYTES: usize = 255;
/// Root may write to their folders, and yet cannot put files there.
const KERNEL_FILE_SYSTEMS: [FsType; 6] = [
    statfs::PROC_SUPER_MAGIC,
    statfs::SYSFS_MAGIC,
    statfs::CGROUP_SUPER_MAGIC,
    statfs::CGROUP2_SUPER_MAGIC,
    statfs::DEBUGFS_MAGIC,
    statfs::DEVPTS_SUPER_MAGIC,
];

/// Remembers what a real run would have done so far, since later steps depend on it.
#[derive(Clone, Default)]
pub struct DryRun {
    new_folders: Vec<PathBuf>,
    /// By device.
    taken_bytes: HashMap<u64, isize>,
}

impl DryRun {
    /// Fails as creating the folder and its parents would. One that exists is fine.
    pub fn create_folder(&mut self, path: &Path) -> io::Result<()> {
        let path = absolute(path);
        for folder in path.ancestors() {
            ensure_name_fits(folder)?;
            match folder.metadata() {
                Ok(status) if !status.is_dir() => return Err(Errno::ENOTDIR.into()),
                Ok(_) if folder == path => return Ok(()),
                Ok(_) => {
                    ensure_takes_files(folder)?;
                    break;
                }
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                Err(error) if folder.is_symlink() => return Err(error),
                Err(_) if self.is_new(folder) => break,
                Err(_) => {}
            }
        }
        self.new_folders.push(resolve(&path));
        Ok(())
    }

    /// Fails as creating a file would, once any that has its name is removed.
    pub fn create_file(&self, path: &Path) -> io::Result<()> {
        let path = absolute(path);
        let names_a_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
        let (Some(folder), false) = (path.parent(), names_a_folder) else {
            return Err(Errno::EISDIR.into());
        };
        ensure_name_fits(&path)?;
        if self.is_new(folder) {
            return Ok(());
        }
        ensure_takes_files(folder)
    }

    /// Books room for a file, or gives some back. Returns the folder that tells of its file system,
    /// and all that is booked there.
    pub fn book(&mut self, path: &Path, bytes: isize) -> io::Result<(File, usize)> {
        let folder = nearest_folder(path)?;
        let taken = self.taken_bytes.entry(folder.metadata()?.dev()).or_default();
        *taken += bytes;
        Ok((folder, (*taken).max(0) as usize))
    }

    fn is_new(&self, folder: &Path) -> bool {
        let folder = resolve(folder);
        !folder.exists() && self.new_folders.iter().any(|new| new.starts_with(&folder))
    }
}

/// The innermost folder around `path` that exists, opened only to ask about it.
pub fn nearest_folder(path: &Path) -> io::Result<File> {
    let folder = path.ancestors().skip(1).find(|folder| folder.is_dir()).unwrap_or("/".as_ref());
    File::options().read(true).custom_flags(libc::O_PATH).open(folder)
}

fn ensure_name_fits(path: &Path) -> io::Result<()> {
    if path.file_name().is_some_and(|name| name.len() > LONGEST_NAME_BYTES) {
        return Err(Errno::ENAMETOOLONG.into());
    }
    Ok(())
}

fn ensure_takes_files(folder: &Path) -> io::Result<()> {
    if !folder.metadata()?.is_dir() {
        return Err(Errno::ENOTDIR.into());
    }
    eaccess(folder, AccessFlags::W_OK | AccessFlags::X_OK)?;
    if KERNEL_FILE_SYSTEMS.contains(&statfs(folder)?.filesystem_type()) {
        return Err(io::Error::other("its file system holds no ordinary files"));
    }
    Ok(())
}
