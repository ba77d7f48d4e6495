//! The process itself: its user, its limits, going into the background, and its pid file.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};
use std::mem::ManuallyDrop;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use nix::errno::Errno;
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{self, AccessFlags, ForkResult, Gid, Uid, User};
use tracing::warn;

use crate::dry_run::DryRun;
use crate::paths::absolute;

#[derive(Clone, Debug, PartialEq, Args)]
pub struct ProcessOptions {
    /// Run as this user, if started as root
    #[arg(short, long, value_parser = user)]
    pub user: Option<User>,

    /// Go into the background once ready, and from then on log only with -v
    #[arg(short, long)]
    pub daemon: bool,

    /// Write the process id to this file
    #[arg(short = 'P', long, value_name = "PATH")]
    pub pidfile: Option<PathBuf>,

    /// Keep the heap out of swap
    #[arg(short = 'k', long)]
    pub lock_memory: bool,

    /// Raise the limit on core files
    #[arg(short = 'r', long)]
    pub enable_coredumps: bool,
}

fn user(text: &str) -> Result<User, &'static str> {
    if let Ok(Some(user)) = User::from_name(text) {
        return Ok(user);
    }
    match text.parse::<u32>().map(|uid| User::from_uid(uid.into())) {
        Ok(Ok(Some(user))) => Ok(user),
        _ => Err("there is no such user"),
    }
}

impl ProcessOptions {
    /// The user to become. As in memcached, `-u` means nothing to anyone but root.
    pub fn new_user(&self) -> Option<&User> {
        self.user.as_ref().filter(|user| unistd::geteuid().is_root() && !user.uid.is_root())
    }

    pub fn raise_limits(&self, connections: u32) {
        if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
            // Only root may go past the hard limit.
            let wanted = hard.max(2 * u64::from(connections));
            let _ = setrlimit(Resource::RLIMIT_NOFILE, wanted, wanted)
                .or_else(|_| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
        }
        if self.enable_coredumps
            && let Ok((_, hard)) = getrlimit(Resource::RLIMIT_CORE)
        {
            let _ = setrlimit(Resource::RLIMIT_CORE, hard, hard);
        }
        if self.lock_memory {
            kv_heap::keep_mappings_locked();
            // Or mapping a heap would fail later, after root's privileges are gone.
            let locked = setrlimit(Resource::RLIMIT_MEMLOCK, u64::MAX, u64::MAX).and_then(|()| {
                let on_fault = MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);
                mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE | on_fault)
            });
            if let Err(error) = locked {
                warn!("-k has no effect: {}; it needs an unlimited ulimit -l", error.desc());
            }
        }
    }
}

pub fn become_user(user: &User) -> Result<()> {
    take_ids(user.uid, user.gid).with_context(|| format!("cannot become {:?}", user.name))
}

pub fn take_ids(uid: Uid, gid: Gid) -> nix::Result<()> {
    unistd::setgroups(&[])?;
    unistd::setgid(gid)?;
    unistd::setuid(uid)
}

/// The child's end of `-d`. The parent ends when the child is ready, or with its failure.
///
/// After a failure the pipe stays open until we exit, so that our error is out before the parent
/// ends.
pub struct Background {
    parent: ManuallyDrop<PipeWriter>,
    log: Option<File>,
}

impl Background {
    /// Must come before any thread starts.
    pub fn enter(log_file: Option<&Path>) -> Result<Self> {
        let (mut reader, writer) = io::pipe()?;
        // SAFETY: there is only this thread.
        if let ForkResult::Parent { .. } = unsafe { unistd::fork() }.context("cannot fork")? {
            drop(writer);
            let is_ready = reader.read_exact(&mut [0]).is_ok();
            std::process::exit(if is_ready { 0 } else { 1 });
        }
        unistd::setsid()?;
        Ok(Self { parent: ManuallyDrop::new(writer), log: log_file.and_then(open_log) })
    }

    pub fn ready(self, keeps_log: bool) -> Result<()> {
        let nothing = File::options().read(true).write(true).open("/dev/null")?;
        unistd::dup2_stdin(&nothing).and_then(|()| unistd::dup2_stdout(&nothing))?;
        if self.log.is_some() || !keeps_log {
            unistd::dup2_stderr(self.log.as_ref().unwrap_or(&nothing))?;
        }
        unistd::chdir("/")?;
        // The parent may have been killed, which is no reason to stop.
        let _ = ManuallyDrop::into_inner(self.parent).write_all(&[0]);
        Ok(())
    }
}

/// As with memcached, a log that cannot be written does not prevent the start.
fn open_log(path: &Path) -> Option<File> {
    let mut options = File::options();
    options.append(true).create(true).mode(0o640).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options.open(path).inspect_err(|error| warn!("cannot write the log to {path:?}: {error}")).ok()
}

/// Removed when dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    pub fn write(path: &Path) -> Result<Self> {
        let mut options = File::options();
        options.write(true).create(true).truncate(true).mode(0o644).custom_flags(libc::O_NOFOLLOW);
        let written =
            options.open(path).and_then(|mut file| writeln!(file, "{}", std::process::id()));
        written.with_context(|| cannot_write(path))?;
        Ok(Self(std::path::absolute(path)?))
    }

    /// Fails as [`PidFile::write`] would.
    pub fn try_write(path: &Path, dry_run: &DryRun) -> Result<()> {
        let real_path = absolute(path);
        let result = match real_path.symlink_metadata().map(|status| status.file_type()) {
            Err(_) => dry_run.create_file(path),
            Ok(kind) if kind.is_dir() => Err(Errno::EISDIR.into()),
            Ok(kind) if kind.is_symlink() => Err(io::Error::other("it is a symbolic link")),
            Ok(kind) if kind.is_socket() => Err(io::Error::other("it is a socket")),
            Ok(_) => unistd::eaccess(&real_path, AccessFlags::W_OK).map_err(Into::into),
        };
        result.with_context(|| cannot_write(path))
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {path:?}; choose another file with -P")
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
