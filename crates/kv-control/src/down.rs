//! Asking which pools are down, and why.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use crate::{Channel, ConfigRequest, DEFAULT_POOL, Folder, Reply, Request, connect};

const LONGEST_TEXT_BYTES: usize = 4 << 20;

/// Of the pools that admit this user, those that the bookkeeper cannot serve yet, each with the
/// cause. There are none if no bookkeeper runs, or one that is too old to tell.
pub fn down_pools(folder: &Folder, timeout: Duration) -> io::Result<BTreeMap<String, String>> {
    // Connecting to the socket of a stopped service would make systemd start it.
    let is_unlocked = |it: File| !matches!(it.try_lock_shared(), Err(TryLockError::WouldBlock));
    if File::open(folder.path()).is_ok_and(is_unlocked) {
        return Ok(BTreeMap::new());
    }
    let socket = connect(folder, Instant::now() + timeout)?;
    let channel = Channel::new(&socket, timeout);
    let request = Request::Config { pool: DEFAULT_POOL.into(), request: ConfigRequest::DownPools };
    channel.send(&request, [&[], &[]], &[])?;
    let frame = channel.receive()?;
    if frame.message != Some(Reply::Config { accepted: true }) {
        return Ok(BTreeMap::new());
    }
    let text = read_text(channel, frame.payload_bytes)?;
    let pools = text.split_terminator('\0').filter_map(|pool| pool.split_once(' '));
    Ok(pools.map(|(name, cause)| (printable(name), printable(cause))).collect())
}

/// The payload of the answer. Each pool has its name, a space, the cause, and a zero byte.
pub fn encode_down_pools(causes: &BTreeMap<String, String>) -> Vec<u8> {
    let pools = causes.iter().map(|(name, cause)| format!("{name} {}\0", printable(cause)));
    pools.collect::<String>().into_bytes()
}

pub(crate) fn read_text(channel: Channel<'_>, bytes: usize) -> io::Result<String> {
    if bytes > LONGEST_TEXT_BYTES {
        return Err(ErrorKind::InvalidData.into());
    }
    let mut text = vec![0; bytes];
    channel.read(&mut text)?;
    Ok(String::from_utf8_lossy(&text).into())
}

/// Keeps the lines, and nothing else that a terminal would obey.
pub(crate) fn printable(text: &str) -> String {
    text.replace(|it: char| it.is_control() && it != '\n', " ")
}
