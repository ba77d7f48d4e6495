//! Finding the process that has locked a folder, and ending it.
//!
//! Only the kernel's word counts. A process id in the heap may be stale, or of another namespace.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kv_control::Folder;
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{major, minor};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::USE_SYSTEMCTL;

const CONNECT_TIMEOUT: Duration = Duration::from_millis(200);
const OUT_OF_SIGHT: &str = "the bookkeeper cannot be seen from here: it is in another PID \
    namespace, or /proc is not this namespace's; stop its container, or run kvctl stop inside that";

pub struct Bookkeeper {
    pid: i32,
    /// Unlike the id, this never passes to another process.
    handle: OwnedFd,
}

impl Bookkeeper {
    pub fn holding(folder: &Folder, lock: &File) -> Result<Self> {
        let listener = listener_of(folder);
        let pid = holder_of(lock, listener)?;
        let handle = pidfd_open(Pid::from_raw(pid).context(OUT_OF_SIGHT)?, PidfdFlags::empty())
            .with_context(|| format!("cannot watch process {pid}; end it with kill {pid}"))?;
        ensure!(holder_of(lock, listener)? == pid, "bookkeepers come and go there; try again");
        if listener != Some(pid) {
            // A name that we may not read is another user's, whose socket says enough.
            let name = fs::read_to_string(format!("/proc/{pid}/comm")).ok();
            let is_named_so = name.as_ref().map(|name| name.trim_end() == "kv-bookkeeper");
            ensure!(
                is_named_so.unwrap_or(listener.is_some()),
                "process {pid} has locked {:?}, and is no bookkeeper",
                folder.path()
            );
            ensure!(listener.is_none(), USE_SYSTEMCTL);
        }
        Ok(Self { pid, handle })
    }

    /// Returns once the process has ended, and so has closed its heaps, backups and ports.
    pub fn stop(&self, timeout: Duration) -> Result<()> {
        let (pid, deadline) = (self.pid, Instant::now() + timeout);
        // One that is suspended must run in order to shut down.
        for signal in [Signal::TERM, Signal::CONT] {
            match pidfd_send_signal(&self.handle, signal) {
                Ok(()) | Err(Errno::SRCH) => {}
                Err(Errno::PERM) => {
                    bail!("only root and the user that it runs as may stop the bookkeeper")
                }
                Err(error) => bail!("cannot signal the bookkeeper, process {pid}: {error}"),
            }
        }
        loop {
            let left = deadline.saturating_duration_since(Instant::now()).try_into()?;
            match poll(&mut [PollFd::new(&self.handle, PollFlags::IN)], Some(&left)) {
                Ok(0) => bail!(
                    "the bookkeeper has been told to stop, but has not ended within {} s, and \
                     nothing was deleted; it may be writing to a slow disk, so try a longer \
                     --timeout, or end it with kill -KILL {pid}",
                    timeout.as_secs()
                ),
                Ok(_) => return Ok(()),
                Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}

/// The process that made the control socket, or zero if that is in another namespace. The kernel
/// answers even if the process is hung.
fn listener_of(folder: &Folder) -> Option<i32> {
    let socket = kv_control::connect(folder, Instant::now() + CONNECT_TIMEOUT).ok()?;
    Some(getsockopt(&socket, PeerCredentials).ok()?.pid())
}

fn holder_of(lock: &File, listener: Option<i32>) -> Result<i32> {
    // With two ids here, those in /proc are an outer namespace's, and mean other processes to us.
    let own = fs::read_to_string("/proc/self/status").context(OUT_OF_SIGHT)?;
    let ids = own.lines().find_map(|line| line.strip_prefix("NSpid:"));
    ensure!(ids.is_none_or(|ids| ids.split_whitespace().count() == 1), OUT_OF_SIGHT);

    let status = lock.metadata()?;
    let device = format!("{:02x}:{:02x}", major(status.dev()), minor(status.dev()));
    let holder = |line: &str| {
        let [_, "FLOCK", _, "WRITE", pid, file, ..] = Vec::from_iter(line.split_whitespace())[..]
        else {
            return None;
        };
        let (pid, (its_device, inode)) = (pid.parse().ok()?, file.rsplit_once(':')?);
        // On btrfs, this list and `stat` give different devices.
        let is_here = its_device == device || listener == Some(pid);
        (pid > 0 && is_here && inode.parse() == Ok(status.ino())).then_some(pid)
    };
    let locks = fs::read_to_string("/proc/locks").context("cannot read /proc/locks")?;
    locks.lines().find_map(holder).context(OUT_OF_SIGHT)
}
