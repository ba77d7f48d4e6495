//! Stopping the bookkeeper, and giving the memory back.
//!
//! It is stopped by a signal. So the kernel decides who may do that, and every release obeys.

mod files;
mod process;

use std::fs::{File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use kv_control::Folder;
use nix::fcntl::OFlag;
use rustix::io::Errno;

use self::process::Bookkeeper;
use crate::Verdict;

/// A client or a check may hold the folder's lock for a moment.
const BRIEF_LOCK: Duration = Duration::from_secs(1);
const USE_SYSTEMCTL: &str = "a service manager holds the control socket, and would start the \
    bookkeeper again for the next client; run systemctl stop kv-bookkeeper.socket \
    kv-bookkeeper.service, and then kvctl stop --free if you want the memory back";

#[derive(Debug, Args)]
pub struct Stop {
    /// Also delete the heaps and slow tiers of all pools, with their items. Backups stay
    #[arg(long)]
    free: bool,
    /// How long to wait for the bookkeeper to end
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    timeout: u32,
}

pub fn run(folder: &Folder, options: &Stop, out: &mut impl Write) -> Result<Verdict> {
    let dir = folder.path();
    ensure!(!folder.is_usurped(), "{dir:?} belongs to another user");
    let lock = match File::options().read(true).custom_flags(OFlag::O_DIRECTORY.bits()).open(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return Ok(Verdict::No(format!("there is no folder {dir:?}; name one with --dir")));
        }
        opened => opened.with_context(|| format!("cannot open {dir:?}"))?,
    };
    // Nothing is printed until the work is done, since a closed pipe would cut it short.
    let mut report = Vec::new();
    let result = stop_and_free(folder, &lock, options, &mut report);
    let printed = report.iter().try_for_each(|line| writeln!(out, "{line}"));
    let verdict = result?;
    printed?;
    Ok(verdict)
}

fn stop_and_free(
    folder: &Folder,
    lock: &File,
    options: &Stop,
    report: &mut Vec<String>,
) -> Result<Verdict> {
    let (dir, bookkeeper) = (folder.path(), lock_or_find_bookkeeper(folder, lock)?);
    if let Some(bookkeeper) = &bookkeeper {
        bookkeeper.stop(Duration::from_secs(options.timeout.into()))?;
        report.push(format!("stopped the bookkeeper in {dir:?}"));
        ensure!(
            lock_or_find_bookkeeper(folder, lock)?.is_none(),
            "another bookkeeper has started there; stop whatever starts it"
        );
    }
    // The lock now keeps bookkeepers out.
    ensure!(!is_socket_held(folder), USE_SYSTEMCTL);
    if options.free {
        if files::remove_all(folder, report)? == 0 && bookkeeper.is_none() {
            return Ok(Verdict::No(format!("there is no bookkeeper and no heap in {dir:?}")));
        }
        return Ok(Verdict::Yes);
    }
    let has_heap = !folder.pools_with("heap").is_empty();
    let hint = "the items keep their memory until you run kvctl stop --free";
    if bookkeeper.is_none() {
        let hint = if has_heap { hint } else { "name its folder with --dir" };
        return Ok(Verdict::No(format!("no bookkeeper is running in {dir:?}; {hint}")));
    }
    report.extend(has_heap.then(|| hint.into()));
    Ok(Verdict::Yes)
}

/// `None` if the lock is ours.
fn lock_or_find_bookkeeper(folder: &Folder, lock: &File) -> Result<Option<Bookkeeper>> {
    let began = Instant::now();
    loop {
        match lock.try_lock() {
            Ok(()) => return Ok(None),
            Err(TryLockError::WouldBlock) => {}
            Err(error) => bail!("cannot lock {:?}: {error}", folder.path()),
        }
        match Bookkeeper::holding(folder, lock) {
            Err(_) if began.elapsed() < BRIEF_LOCK => std::thread::sleep(BRIEF_LOCK / 20),
            found => return found.map(Some),
        }
    }
}

/// It asks with the wrong type of socket, since a real connection would start the service.
fn is_socket_held(folder: &Folder) -> bool {
    let refusal = folder.with_socket_path(|path| UnixDatagram::unbound()?.connect(path));
    refusal.is_err_and(|error| Errno::from_io_error(&error) == Some(Errno::PROTOTYPE))
}
