//! Running as a systemd service: inherited sockets, readiness, and the watchdog.

use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kv_control::Folder;
use kv_heap::FileId;
use sd_notify::NotifyState;
use socket2::{Socket, Type};
use tracing::warn;

use crate::pools::Pools;

/// The sockets of our socket unit. Must come before any thread starts.
pub fn inherited_sockets() -> Result<Vec<Socket>> {
    let numbers = sd_notify::listen_fds().context("LISTEN_FDS makes no sense")?;
    // SAFETY: systemd has passed us these, and nothing else in this process knows of them.
    let sockets = numbers.map(|number| Socket::from(unsafe { OwnedFd::from_raw_fd(number) }));
    sockets
        .map(|socket| {
            let listens =
                socket.r#type().is_ok_and(|kind| kind == Type::STREAM) && socket.is_listener()?;
            ensure!(listens, "the socket unit may have only ListenStream, and no Accept");
            socket.set_nonblocking(true)?;
            Ok(socket)
        })
        .collect()
}

/// Takes the folder's control socket out of the list. The others are for memcached's protocol.
pub fn take_control_socket(sockets: &mut Vec<Socket>, folder: &Folder) -> Option<UnixListener> {
    let wanted = FileId::at(&folder.socket()).ok()?;
    let is_it = |socket: &Socket| {
        Some(FileId::at(socket.local_addr().ok()?.as_pathname()?).ok()? == wanted)
    };
    let position = sockets.iter().position(|socket| is_it(socket) == Some(true))?;
    Some(OwnedFd::from(sockets.remove(position)).into())
}

pub fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(false, &[state]) {
        warn!("cannot notify systemd: {error}");
    }
}

/// Reports to the watchdog, if there is one, for as long as every cleaner is well.
pub fn feed_watchdog(pools: Arc<Pools>) -> Result<()> {
    let mut micros = 0;
    if sd_notify::watchdog_enabled(false, &mut micros) {
        let mut rounds = std::collections::HashMap::new();
        let feed = move || {
            loop {
                let members = pools.all();
                if members.iter().all(|member| {
                    member.pool.cleaner_is_well(rounds.entry(member.name.clone()).or_default())
                }) {
                    notify(NotifyState::Watchdog);
                }
                std::thread::sleep(Duration::from_micros(micros / 4));
            }
        };
        std::thread::Builder::new().name("watchdog".into()).spawn(feed)?;
    }
    Ok(())
}
