//! Running as a systemd service: inherited sockets, readiness, and the watchdog.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kv_control::Folder;
use kv_heap::FileId;
use sd_notify::NotifyState;
use socket2::{Socket, Type};
use tracing::warn;

use crate::pools::Pools;

/// A manager that does not read its socket must not keep us from serving, or from stopping.
const NOTIFY_TIMEOUT: Duration = Duration::from_secs(5);

/// The sockets of our socket unit. Must come before any thread starts.
pub fn inherited_sockets() -> Result<Vec<Socket>> {
    let numbers = sd_notify::listen_fds().context("LISTEN_FDS makes no sense")?;
    let mut sockets = Vec::new();
    for number in numbers {
        // SAFETY: systemd has passed us this, and nothing else in this process knows of it.
        let socket = Socket::from(unsafe { OwnedFd::from_raw_fd(number) });
        let listens =
            socket.r#type().is_ok_and(|kind| kind == Type::STREAM) && socket.is_listener()?;
        ensure!(listens, "the socket unit may have only ListenStream, and no Accept");
        socket.set_nonblocking(true)?;
        sockets.push(socket);
    }
    Ok(sockets)
}

/// Takes the folder's control socket out of the list. The others are for memcached's protocol.
pub fn take_control_socket(sockets: &mut Vec<Socket>, folder: &Folder) -> Option<UnixListener> {
    let wanted = FileId::at(&folder.socket()).ok()?;
    let position = sockets.iter().position(|socket| file_of(socket) == Some(wanted))?;
    Some(OwnedFd::from(sockets.remove(position)).into())
}

fn file_of(socket: &Socket) -> Option<FileId> {
    let address = socket.local_addr().ok()?;
    FileId::at(address.as_pathname()?).ok()
}

pub fn notify(state: NotifyState<'_>) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return;
    };
    if let Err(error) = send(&name, state) {
        warn!("cannot notify systemd at NOTIFY_SOCKET={name:?}: {error}");
    }
}

/// `sd_notify::notify` would take an abstract name for a path.
fn send(name: &OsStr, state: NotifyState<'_>) -> io::Result<()> {
    let address = match name.as_encoded_bytes().strip_prefix(b"@") {
        Some(abstract_name) => SocketAddr::from_abstract_name(abstract_name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(NOTIFY_TIMEOUT))?;
    socket.send_to_addr(format!("{state}\n").as_bytes(), &address)?;
    Ok(())
}

/// Reports to the watchdog, if there is one, for as long as no cleaner is stuck.
pub fn feed_watchdog(pools: Arc<Pools>) -> Result<()> {
    let Some(timeout) = sd_notify::watchdog_enabled().filter(|timeout| !timeout.is_zero()) else {
        return Ok(());
    };
    let mut rounds = std::collections::HashMap::new();
    let feed = move || {
        loop {
            let running_pools = pools.all();
            if running_pools.iter().all(|running| {
                running.pool.cleaner_keeps_going(rounds.entry(running.name.clone()).or_default())
            }) {
                notify(NotifyState::Watchdog);
            }
            std::thread::sleep(timeout / 4);
        }
    };
    std::thread::Builder::new().name("watchdog".into()).spawn(feed)?;
    Ok(())
}
