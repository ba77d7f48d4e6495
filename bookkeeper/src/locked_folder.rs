//! The bookkeeper's folder: its lock, its control socket and its secret.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::{
    DirBuilderExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown,
};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kv_control::Folder;
use kv_heap::FileId;
use nix::unistd::User;

use crate::dry_run::DryRun;
use crate::user_namespace::is_own_file;

/// A killed bookkeeper keeps its lock until the kernel has taken its memory apart.
const LOCK_TIMEOUT: Duration = Duration::from_millis(500);
const SECRET_MAGIC: &[u8; 16] = b"libkv secret 1\n\0";

pub struct LockedFolder {
    pub folder: Folder,
    pub listener: UnixListener,
    socket: FileId,
    /// Whether the socket is systemd's, and so outlives us.
    is_inherited: bool,
    lock: File,
}

impl LockedFolder {
    /// Creates the folder if there is none.
    pub fn create(folder: &Folder, owner: Option<&User>) -> Result<()> {
        let path = folder.path();
        let create = || {
            folder.ensure_no_tilde()?;
            DirBuilder::new().recursive(true).mode(0o755).create(path)?;
            let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
            let folder = File::options().read(true).custom_flags(flags).open(path)?;
            // Clients are told apart at the socket, so all may reach it, whatever the umask.
            folder.set_permissions(Permissions::from_mode(0o755))?;
            match owner {
                Some(user) => fchown(&folder, Some(user.uid.into()), Some(user.gid.into())),
                None => Ok(()),
            }
        };
        if path.exists() {
            return Ok(());
        }
        create().with_context(|| cannot_create(path))
    }

    /// Fails as [`LockedFolder::create`] would.
    pub fn try_create(folder: &Folder, dry_run: &mut DryRun) -> Result<()> {
        let path = folder.path();
        if path.exists() {
            return Ok(());
        }
        folder.ensure_no_tilde().with_context(|| cannot_create(path))?;
        dry_run.create_folder(path).with_context(|| cannot_create(path))
    }

    /// Fails as [`LockedFolder::take`] and [`LockedFolder::secret`] would, once the folder is
    /// created and free.
    pub fn try_take(folder: &Folder, dry_run: &DryRun) -> Result<()> {
        ensure_usable(folder)?;
        if folder.path().exists() {
            open(folder.path())?;
        }
        has_socket_file(folder)?;
        dry_run.create_file(&folder.socket()).with_context(|| cannot_create(&folder.socket()))?;
        let path = secret_path(folder);
        if path.symlink_metadata().is_ok() {
            read_secret(&open_secret(&path, false)?, &path)?;
        }
        Ok(())
    }

    pub fn take(folder: &Folder, inherited: Option<UnixListener>) -> Result<Self> {
        let path = folder.path();
        ensure_usable(folder)?;
        Self::create(folder, None)?;
        let lock = lock(path)?;
        let is_inherited = inherited.is_some();
        let (listener, socket) = match inherited {
            Some(listener) => (listener, FileId::at(&folder.socket())?),
            None => listen(folder)?,
        };
        Ok(Self { folder: folder.clone(), listener, socket, is_inherited, lock })
    }

    /// Whether the folder's path still leads to the one that we locked.
    pub fn is_in_place(&self) -> bool {
        FileId::at(self.folder.path())
            .is_ok_and(|named| FileId::of(&self.lock).is_ok_and(|ours| ours == named))
    }

    pub fn restore_socket(&mut self) -> Result<()> {
        if !self.has_socket() {
            (self.listener, self.socket) = listen(&self.folder)?;
            self.is_inherited = false;
        }
        Ok(())
    }

    /// The key that signs tickets. It is kept in a file, so that they outlast a restart. If that
    /// is missing, it gets `fallback`.
    pub fn secret(&self, fallback: [u8; 16]) -> Result<[u8; 16]> {
        let path = secret_path(&self.folder);
        let mut file = open_secret(&path, true)?;
        if let Some(secret) = read_secret(&file, &path)? {
            return Ok(secret);
        }
        file.write_all(&[*SECRET_MAGIC, fallback].concat())
            .with_context(|| format!("cannot write {path:?}"))?;
        Ok(fallback)
    }

    fn has_socket(&self) -> bool {
        FileId::at(&self.folder.socket()).is_ok_and(|named| named == self.socket)
    }
}

impl Drop for LockedFolder {
    fn drop(&mut self) {
        if self.has_socket() && !self.is_inherited {
            let _ = fs::remove_file(self.folder.socket());
        }
    }
}

pub fn secret_path(folder: &Folder) -> PathBuf {
    folder.path().join("secret")
}

fn open_secret(path: &Path, may_create: bool) -> Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(may_create).mode(0o600);
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options.open(path).with_context(|| format!("cannot open {path:?}"))
}

/// `None` if the file is still empty.
fn read_secret(file: &File, path: &Path) -> Result<Option<[u8; 16]>> {
    let not_ours = || format!("{path:?} is not this user's private libkv secret; move it away");
    let status = file.metadata()?;
    ensure!(
        status.is_file() && is_own_file(path, &status) && status.mode() & 0o077 == 0,
        not_ours()
    );
    let mut bytes = Vec::new();
    if file.take(64).read_to_end(&mut bytes)? == 0 {
        return Ok(None);
    }
    let secret = bytes.strip_prefix(SECRET_MAGIC).and_then(|secret| secret.try_into().ok());
    Ok(Some(secret.with_context(not_ours)?))
}

fn cannot_create(path: &Path) -> String {
    format!("cannot create {path:?}; choose a folder that this user may write to with --dir")
}

fn ensure_usable(folder: &Folder) -> Result<()> {
    let path = folder.path();
    ensure!(
        !folder.is_usurped(),
        "{path:?} belongs to another user; remove it, or choose a folder with --dir"
    );
    ensure!(path.is_dir() || !path.exists(), "{path:?} is not a folder; choose one with --dir");
    Ok(())
}

fn open(path: &Path) -> Result<File> {
    File::open(path)
        .with_context(|| format!("cannot open {path:?}; choose another folder with --dir"))
}

/// Whether a bookkeeper has locked the folder. One that is starting outwaits our brief lock.
pub fn is_locked(path: &Path) -> bool {
    let folder = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path);
    folder.is_ok_and(|folder| matches!(folder.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

fn lock(path: &Path) -> Result<File> {
    let folder = open(path)?;
    let began = Instant::now();
    loop {
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) if began.elapsed() < LOCK_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(1));
            }
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another bookkeeper is running in {path:?}; stop it, or choose another folder with --dir"
                )
            }
            result => {
                return result.map(|()| folder).with_context(|| format!("cannot lock {path:?}"));
            }
        }
    }
}

/// Fails if something else has the control socket's name.
fn has_socket_file(folder: &Folder) -> Result<bool> {
    let path = folder.socket();
    match path.symlink_metadata() {
        Ok(status) if status.file_type().is_socket() => Ok(true),
        Ok(_) => bail!(
            "{path:?} is in the way and is not a socket; move it, or choose another folder with --dir"
        ),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error).with_context(|| cannot_create(&path)),
    }
}

fn listen(folder: &Folder) -> Result<(UnixListener, FileId)> {
    let path = folder.socket();
    let cannot = || cannot_create(&path);
    if has_socket_file(folder)? {
        fs::remove_file(&path).with_context(cannot)?;
    }
    let listener = folder.with_socket_path(|path| UnixListener::bind(path)).with_context(cannot)?;
    fs::set_permissions(&path, Permissions::from_mode(0o666))?;
    listener.set_nonblocking(true)?;
    Ok((listener, FileId::at(&path)?))
}
