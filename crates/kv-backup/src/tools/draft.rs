//! A folder into which a log is being written.
//!
//! From the first moment it has a file `digest` that is no digest, which every bookkeeper refuses.
//! The real one replaces that once all else is on disk.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::files::{create_private_folder, hand_over, is_missing, lock, names_in, sync_folder};
use crate::digest::{self, Digest};
use crate::history;

pub(super) const UNFINISHED_MARK: &[u8] =
    b"kvctl has not finished writing this copy of a libkv backup. Do not restore from it.\n";
const NEW_DIGEST: &str = "digest.new";

/// If it is dropped unpublished, only the mark stays.
pub struct Draft {
    path: PathBuf,
    /// Locked, so that no bookkeeper starts on it.
    folder: File,
    owner: Metadata,
    files: Vec<String>,
}

impl Draft {
    /// The folder must be new or empty. If root writes it, it goes to the owner of `owner`.
    pub fn create(path: &Path, owner: Metadata) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        match (path.parent(), is_missing(&path)) {
            (Some(parent), true) => Self::create_in(parent, &path, owner),
            _ => Self::claim(path, owner),
        }
    }

    /// The folder gets its name only when it has the mark.
    fn create_in(parent: &Path, path: &Path, owner: Metadata) -> io::Result<Self> {
        let missing = parent.ancestors().take_while(|folder| !folder.exists()).count();
        fs::create_dir_all(parent)?;
        let unnamed = parent.join(format!(".kvctl-{:016x}", super::random()));
        create_private_folder(&unnamed)?;
        let named = Self::claim(unnamed.clone(), owner)
            .and_then(|draft| fs::rename(&unnamed, path).map(|()| draft));
        let mut draft = named.inspect_err(|_| drop(fs::remove_dir_all(&unnamed)))?;
        draft.path = path.into();
        parent.ancestors().take(missing + 1).try_for_each(sync_folder)?;
        Ok(draft)
    }

    fn claim(path: PathBuf, owner: Metadata) -> io::Result<Self> {
        let folder = lock(&path).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => io::Error::other("it is in use; name a new or empty folder"),
            _ => error,
        })?;
        let mut names = names_in(&path)?;
        // The root of an empty file system has it.
        names.retain(|name| name != "lost+found");
        let mark = path.join(digest::NAME);
        let is_marked =
            mark.symlink_metadata().is_ok_and(|it| it.len() == UNFINISHED_MARK.len() as u64)
                && fs::read(&mark)? == UNFINISHED_MARK;
        if names.len() > usize::from(is_marked) {
            return Err(io::Error::other(match is_marked {
                true => "it holds a copy that was cut short; remove that, or name another folder",
                false => "it is not empty; name a new or empty folder",
            }));
        }
        let draft = Self { path, folder, owner, files: Vec::new() };
        if !is_marked {
            let mut file = draft.open_new(digest::NAME)?;
            file.write_all(UNFINISHED_MARK)?;
            file.sync_all()?;
        }
        // Only its owner may, and the files are private in any case.
        let _ = draft.folder.set_permissions(Permissions::from_mode(0o700));
        draft.folder.sync_all()?;
        Ok(draft)
    }

    fn open_new(&self, name: &str) -> io::Result<File> {
        let file =
            File::options().write(true).create_new(true).mode(0o600).open(self.path.join(name))?;
        hand_over(&file, &self.owner)?;
        Ok(file)
    }

    /// The caller syncs it.
    pub(super) fn create_file(&mut self, name: &str) -> io::Result<File> {
        self.files.push(name.into());
        self.open_new(name)
    }

    pub(super) fn clear(&mut self) {
        self.files.drain(..).for_each(|name| drop(fs::remove_file(self.path.join(name))));
    }

    pub(super) fn publish(&mut self, digest: &Digest, history: Option<&[u8]>) -> io::Result<()> {
        let digest = digest.encode();
        for (name, bytes) in
            history.map(|it| (history::NAME, it)).into_iter().chain([(NEW_DIGEST, &*digest)])
        {
            let mut file = self.create_file(name)?;
            file.write_all(bytes)?;
            file.sync_all()?;
        }
        hand_over(&self.folder, &self.owner)?;
        self.folder.sync_all()?;
        fs::rename(self.path.join(NEW_DIGEST), self.path.join(digest::NAME))?;
        self.files.clear();
        self.folder.sync_all()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.clear();
    }
}
