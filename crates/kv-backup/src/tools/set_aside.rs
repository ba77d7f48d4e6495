//! Moving a log into a subfolder of its own folder, which may be a mount point.
//!
//! Every file gets its new name before any loses its old one, so after a crash one of the two places
//! has the whole log. The digest goes last, so what is left meanwhile counts as damaged, and never
//! as a shorter log or as no log.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Utc;
use super::files::{
    create_private_folder, hand_over, is_missing, names_in, open_folder, sync_folder,
};
use crate::{digest, history, segment};

const PREFIX: &str = "set-aside-";
/// Ends the name of a file or a subfolder that is still being written.
const UNFINISHED: &str = ".new";

/// Returns the subfolder. The caller holds the folder's lock. Fails with `NotFound` if there is no
/// log.
pub(crate) fn set_aside(folder: &Path) -> io::Result<PathBuf> {
    let names = names_in(folder)?;
    let segments = names.iter().filter(|name| segment::number_of(name).is_some());
    let others = [history::NAME, digest::NAME].into_iter().flat_map(|wanted| {
        names.iter().filter(move |name| name.strip_suffix(UNFINISHED).unwrap_or(name) == wanted)
    });
    let files: Vec<_> = segments.chain(others).map(String::as_str).collect();
    if files.is_empty() {
        return Err(io::Error::new(ErrorKind::NotFound, "it holds no backup"));
    }
    let earlier = names.iter().filter(|it| it.starts_with(PREFIX) && !it.ends_with(UNFINISHED));
    // An earlier call may have been cut short while it removed the old names.
    let begun = earlier
        .map(|name| folder.join(name))
        .find(|place| files.iter().all(|name| is_same_file(&folder.join(name), &place.join(name))));
    let place = begun.map_or_else(|| link_into_subfolder(folder, &files), Ok)?;
    sync_folder(folder)?;
    for name in files {
        if segment::number_of(name).is_none() {
            sync_folder(folder)?;
        }
        fs::remove_file(folder.join(name))?;
    }
    sync_folder(folder)?;
    Ok(place)
}

/// A name in this folder that nothing has yet.
pub(super) fn free_name(folder: &Path) -> String {
    let first = format!("{PREFIX}{}", Utc::now().in_a_name());
    let is_taken = |name: &str| folder.join(name).symlink_metadata().is_ok();
    let (mut name, mut count) = (first.clone(), 1);
    while is_taken(&name) || is_taken(&format!("{name}{UNFINISHED}")) {
        count += 1;
        name = format!("{first}-{count}");
    }
    name
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let id = |path: &Path| path.symlink_metadata().map(|status| (status.dev(), status.ino())).ok();
    id(one).is_some() && id(one) == id(other)
}

fn link_into_subfolder(folder: &Path, files: &[&str]) -> io::Result<PathBuf> {
    let name = free_name(folder);
    let (draft, place) = (folder.join(format!("{name}{UNFINISHED}")), folder.join(name));
    let owner = folder.join(files[0]).symlink_metadata()?;
    create_private_folder(&draft)?;
    let fill = || {
        for name in files.iter().rev() {
            link_or_copy(&folder.join(name), &draft.join(name), &owner)?;
        }
        let opened = open_folder(&draft)?;
        hand_over(&opened, &owner)?;
        opened.sync_all()?;
        fs::rename(&draft, &place)
    };
    // Each file in it still has its old name.
    fill().inspect_err(|_| drop(fs::remove_dir_all(&draft)))?;
    Ok(place)
}

/// Some file systems have no hard links.
fn link_or_copy(from: &Path, to: &Path, owner: &Metadata) -> io::Result<()> {
    let Err(error) = fs::hard_link(from, to) else { return Ok(()) };
    if !from.symlink_metadata()?.is_file() || !is_missing(to) {
        return Err(error);
    }
    fs::copy(from, to)?;
    let copy = File::open(to)?;
    hand_over(&copy, owner)?;
    copy.sync_all()
}
