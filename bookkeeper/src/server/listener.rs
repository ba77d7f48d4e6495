//! The listening sockets.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kv_heap::FileId;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::dry_run::DryRun;
use crate::options::{Encryption, ListenAddress, ServerOptions};
use crate::paths::absolute;

pub struct Listener {
    pub socket: Socket,
    /// As `stats conns` shows it.
    pub name: String,
    /// A unix socket has none, as in memcached.
    pub encryption: Encryption,
    /// Removed when we are dropped.
    file: Option<(PathBuf, FileId)>,
}

impl Listener {
    /// None unless `-p` or `-l` asks for some.
    pub fn tcp(options: &ServerOptions) -> Result<Vec<Self>> {
        let mut listeners = Vec::new();
        for ListenAddress { address, encryption, is_optional } in options.addresses()? {
            match Self::bind(&address.into(), options.listen_backlog, || Ok(())) {
                Ok(mut listener) => {
                    listener.encryption = encryption;
                    listeners.push(listener);
                }
                Err(error) if is_optional && error.kind() != ErrorKind::AddrInUse => {}
                Err(error) => {
                    return Err(error)
                        .context(format!("cannot listen on {address}; change -p or -l"));
                }
            }
        }
        Ok(listeners)
    }

    pub fn unix(path: &Path, options: &ServerOptions) -> Result<Self> {
        if is_socket(path)? {
            ensure_abandoned(path)?;
            fs::remove_file(path).with_context(|| format!("cannot replace {path:?}; change -s"))?;
        }
        let restrict = || fs::set_permissions(path, Permissions::from_mode(options.unix_mask));
        let bind = || {
            let mut listener = Self::bind(&unix_address(path)?, options.listen_backlog, restrict)?;
            listener.file = Some((std::path::absolute(path)?, FileId::at(path)?));
            io::Result::Ok(listener)
        };
        bind().with_context(|| format!("cannot listen on {path:?}; change -s"))
    }

    /// Fails as [`Listener::unix`] would. `is_ours` says that the running bookkeeper listens there.
    pub fn try_unix(path: &Path, is_ours: bool, dry_run: &DryRun) -> Result<()> {
        if is_socket(&absolute(path))? && !is_ours {
            ensure_abandoned(&absolute(path))?;
        }
        let bind = || {
            unix_address(path)?;
            dry_run.create_file(path)
        };
        bind().with_context(|| format!("cannot listen on {path:?}; change -s"))
    }

    pub fn inherited(socket: Socket) -> Result<Self> {
        let address = socket.local_addr()?;
        if !address.is_unix() {
            socket.set_tcp_nodelay(true)?;
        }
        Ok(Self::new(socket, &address))
    }

    fn new(socket: Socket, address: &SockAddr) -> Self {
        let encryption =
            if address.is_unix() { Encryption::None } else { Encryption::AsConfigured };
        Self { name: name_of(address), socket, encryption, file: None }
    }

    /// Nobody can connect before `prepare` has run.
    fn bind(
        address: &SockAddr,
        backlog: i32,
        prepare: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Self> {
        let socket = Socket::new(address.domain(), Type::STREAM.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        if !address.is_unix() {
            // Accepted sockets inherit the last two.
            socket.set_reuse_address(true)?;
            socket.set_tcp_nodelay(true)?;
            socket.set_keepalive(true)?;
        }
        socket.bind(address)?;
        prepare()?;
        socket.listen(backlog)?;
        Ok(Self::new(socket, address))
    }

    pub fn port(&self) -> Option<u16> {
        Some(self.socket.local_addr().ok()?.as_socket()?.port())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some((path, id)) = &self.file
            && FileId::at(path).is_ok_and(|named| named == *id)
        {
            let _ = fs::remove_file(path);
        }
    }
}

fn unix_address(path: &Path) -> io::Result<SockAddr> {
    SockAddr::unix(path)
        .map_err(|_| io::Error::other("the path is too long: a socket's has 107 bytes at most"))
}

/// Fails if something else has that name.
fn is_socket(path: &Path) -> Result<bool> {
    let Ok(status) = path.symlink_metadata() else { return Ok(false) };
    ensure!(
        status.file_type().is_socket(),
        "{path:?} is in the way and is not a socket; move it, or change -s"
    );
    Ok(true)
}

fn ensure_abandoned(path: &Path) -> Result<()> {
    // Without blocking, since a server whose queue is full would keep us waiting.
    let connect = || {
        Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?.connect(&unix_address(path)?)
    };
    let has_server = match connect() {
        Ok(()) => true,
        Err(error) => error.kind() == ErrorKind::WouldBlock,
    };
    ensure!(!has_server, "another server listens on {path:?}; stop it, or change -s");
    Ok(())
}

pub fn name_of(address: &SockAddr) -> String {
    match address.as_socket() {
        Some(address @ SocketAddr::V4(_)) => format!("tcp:{address}"),
        Some(address @ SocketAddr::V6(_)) => format!("tcp6:{address}"),
        None => {
            let path = address.as_pathname().unwrap_or(Path::new(""));
            format!("unix:{}", path.as_os_str().as_encoded_bytes().escape_ascii())
        }
    }
}
