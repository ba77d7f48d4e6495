//! Proving that the heap's file system lets processes see which of them live.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use kv_heap::{AnchorKind, Liveness, LivenessCheck, Owner, Presence};
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

/// The kernel may close a file a moment after its last user has gone.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// The cheapest anchor with which an owner counts as alive while it has it, and as dead afterwards.
/// `open` gives a new, writable description of the heap file.
pub fn self_test(
    open: impl Fn() -> io::Result<OwnedFd>,
    probe: &dyn Liveness,
) -> Result<AnchorKind> {
    let mut cause = String::new();
    for kind in [AnchorKind::Mapping, AnchorKind::Poll] {
        // From the top of the range, which no real owner reaches.
        let owner = Owner::newer(u64::MAX - u64::from(rand::random::<u32>()));
        match live_and_die(open()?, owner, kind, probe) {
            Ok(()) => return Ok(kind),
            Err(error) => cause = error.to_string(),
        }
    }
    bail!("{cause}; choose a folder on tmpfs, ext4 or XFS with --dir")
}

/// The same test for a heap that is yet to be made, on a file without a name in `folder`. It passes
/// where no such file can be had.
pub fn try_self_test(folder: &File) -> Result<()> {
    let flags = OFlag::O_TMPFILE | OFlag::O_RDWR | OFlag::O_CLOEXEC;
    let Ok(file) = openat(folder, ".", flags, Mode::S_IRUSR | Mode::S_IWUSR) else { return Ok(()) };
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    let open = || Ok(File::options().read(true).write(true).open(&path)?.into());
    if open().is_ok() {
        self_test(open, &LivenessCheck::new(&file)?)?;
    }
    Ok(())
}

fn live_and_die(
    file: OwnedFd,
    owner: Owner,
    kind: AnchorKind,
    probe: &dyn Liveness,
) -> io::Result<()> {
    Presence::try_lock(&file, owner)
        .map_err(|error| io::Error::other(format!("its file system cannot lock it: {error}")))?;
    drop(Presence::hold(file, owner, kind, probe)?);
    let began = Instant::now();
    while !probe.is_dead(owner) {
        if began.elapsed() > RELEASE_TIMEOUT {
            return Err(io::Error::other("its file system keeps the locks of the dead"));
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}
