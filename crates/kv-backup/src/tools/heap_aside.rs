//! Moving a heap out of the bookkeeper's way. It keeps its file name, in a subfolder, so that
//! `kvctl --dir` finds it there.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use kv_store::{FormatError, SlowLabel, Superblock};

use super::files::{create_private_folder, hand_over, open_folder, sync_folder};
use super::set_aside::free_name;

#[derive(Debug)]
pub struct HeapAside {
    /// The subfolder, and the heap in it.
    pub folder: PathBuf,
    pub heap: PathBuf,
    /// Where the slow tier's file was, and where it is.
    pub slow: Option<(PathBuf, PathBuf)>,
    pub lacks_slow_tier: bool,
}

/// `heap` is an absolute path. The caller makes sure that no bookkeeper uses it.
pub fn set_heap_aside(heap: &Path) -> io::Result<HeapAside> {
    let status = heap.symlink_metadata()?;
    let (Some(home), Some(file_name), true) = (heap.parent(), heap.file_name(), status.is_file())
    else {
        return Err(io::Error::other("it is not a plain file"));
    };
    let superblock = superblock_of(&File::open(heap)?)?;
    let link = heap.with_extension("slow");
    let old_slow = find_slow(&link, superblock.as_ref());

    let name = free_name(home);
    let folder = home.join(&name);
    let moved = folder.join(file_name);
    create_private_folder(&folder)?;
    // The next start removes a slow tier that has no heap, so its new name must be there first.
    let slow = old_slow.map(|(home_name, found)| {
        let new = name_slow_again(&found, &moved.with_extension("slow"), home, &name)?;
        io::Result::Ok((home_name, found, new))
    });
    let slow = slow.transpose().inspect_err(|_| drop(fs::remove_dir(&folder)))?;
    let opened = open_folder(&folder)?;
    opened.sync_all()?;
    sync_folder(home)?;
    fs::rename(heap, &moved)?;
    hand_over(&opened, &status)?;
    opened.sync_all()?;
    sync_folder(home)?;
    if let Some((_, found, _)) = &slow {
        for name in [found, &link] {
            if name.symlink_metadata().is_ok() && (name == found || name.is_symlink()) {
                fs::remove_file(name)?;
            }
        }
    }
    let is_tiered = superblock.is_some_and(|it| it.geometry.shape.slow_bytes > 0);
    Ok(HeapAside {
        lacks_slow_tier: is_tiered && slow.is_none(),
        slow: slow.map(|(home_name, _, new)| (home_name, new)),
        heap: moved,
        folder,
    })
}

/// `None` for a heap that is damaged or newer, which is a good reason to set it aside.
fn superblock_of(file: &File) -> io::Result<Option<Superblock>> {
    match Superblock::read(file).or_else(|error| Superblock::read_spare(file).map_err(|_| error)) {
        Err(FormatError::Io(error)) => Err(error),
        Err(error @ FormatError::Foreign) => Err(io::Error::other(error)),
        result => Ok(result.ok()),
    }
}

/// The name that the slow tier should have, and the one that it has. They differ if a bookkeeper
/// died while it replaced the heap.
fn find_slow(link: &Path, superblock: Option<&Superblock>) -> Option<(PathBuf, PathBuf)> {
    let named = fs::read_link(link).map_or(link.into(), |target| link.with_file_name(target));
    let is_ours = |path: &PathBuf| {
        path.is_file()
            && File::open(path).is_ok_and(|file| match superblock {
                Some(superblock) => superblock.owns_slow(&file),
                None => SlowLabel::read(&file).is_some(),
            })
    };
    let found = [named.clone(), with_suffix(&named, "new")].into_iter().find(is_ours)?;
    Some((named, found))
}

/// Makes the file reachable as `beside_heap`. One in another folder may be on another device, so it
/// stays there, under a new name.
fn name_slow_again(
    slow: &Path,
    beside_heap: &Path,
    home: &Path,
    suffix: &str,
) -> io::Result<PathBuf> {
    let its_folder = slow.parent().unwrap_or(home);
    let new = if its_folder == home { beside_heap.into() } else { with_suffix(slow, suffix) };
    match fs::hard_link(slow, &new) {
        // Some file systems have no hard links.
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => fs::rename(slow, &new)?,
        result => result?,
    }
    if new != beside_heap {
        sync_folder(its_folder)?;
        symlink(&new, beside_heap)?;
    }
    Ok(new)
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(format!(".{suffix}"));
    name.into()
}
