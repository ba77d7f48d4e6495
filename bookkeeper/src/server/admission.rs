//! What a new client must do before it is served, and what it may cost until then.

use std::io;
use std::time::Duration;

use kv_protocol::{Login, Session};
use socket2::{SockAddr, Socket};

use super::transport::Transport;
use crate::options::Encryption;
use crate::security::{Credentials, Demands};

/// For the handshake and the login together, however much the client sends meanwhile.
pub const ADMISSION_TIMEOUT: Duration = Duration::from_secs(10);
/// Enough for a long chain of certificates, and a full record that begins with the login.
const MOST_BYTES: usize = 48 << 10;
const READ_BYTES: usize = 4 << 10;

pub struct Admission {
    encryption: Encryption,
    demands: Demands,
    /// The drop-in speaks no TLS and may have no password, but must learn which heap this server
    /// has. Only a client on this host has a use for that, and knowing it opens nothing.
    is_local: bool,
    /// How much more the client may send. `None` once it is admitted.
    bytes_left: Option<usize>,
}

impl Admission {
    pub fn new(
        encryption: Encryption,
        credentials: &Credentials,
        socket: &Socket,
        peer: &SockAddr,
    ) -> Self {
        let demands = credentials.demands(encryption);
        let is_pending = !demands.are_none();
        let is_local = is_pending && is_local(socket.local_addr().ok().as_ref(), peer);
        Self { encryption, demands, is_local, bytes_left: is_pending.then_some(MOST_BYTES) }
    }

    pub fn transport(&self, socket: Socket, credentials: &Credentials) -> Option<Transport> {
        let Some(demand) = self.demands.tls else { return Some(Transport::new(socket, None)) };
        Some(Transport::new(socket, Some(credentials.tls_config(demand)?)))
    }

    pub fn session(&self, credentials: &Credentials) -> Session {
        if self.demands.password {
            Session::with_login(credentials.login(self.is_local))
        } else {
            Session::default()
        }
    }

    /// For a client that should have begun a handshake, and has not. It cannot log in.
    pub fn session_without_tls(&self) -> Session {
        Session::with_login(Login { may_identify: self.is_local, ..Login::default() })
    }

    pub fn needs_password(&self) -> bool {
        self.demands.password
    }

    pub fn lacks_tls(&self, transport: &Transport) -> bool {
        self.demands.tls.is_some() && !transport.is_encrypted()
    }

    pub fn is_pending(&self) -> bool {
        self.bytes_left.is_some()
    }

    pub fn admit(&mut self) {
        self.bytes_left = None;
    }

    /// Whether new settings ask for more than this client had to show.
    pub fn is_outdated(&self, credentials: &Credentials) -> bool {
        credentials.demands(self.encryption).exceed(self.demands)
    }

    /// How much the next read may take, if the client is not admitted yet.
    pub fn read_limit(&self) -> io::Result<Option<usize>> {
        match self.bytes_left {
            Some(0) => Err(io::Error::other("it has sent too much before authenticating")),
            left => Ok(left.map(|left| left.min(READ_BYTES))),
        }
    }

    pub fn count(&mut self, bytes: usize) {
        if let Some(left) = &mut self.bytes_left {
            *left -= bytes;
        }
    }
}

fn is_local(own: Option<&SockAddr>, peer: &SockAddr) -> bool {
    let ip = |address: &SockAddr| Some(address.as_socket()?.ip().to_canonical());
    match ip(peer) {
        Some(peer) => peer.is_loopback() || own.and_then(ip) == Some(peer),
        None => own.is_some_and(SockAddr::is_unix),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_local_only_if_its_address_is_this_hosts() {
        let address = |text: &str| match text.parse::<std::net::SocketAddr>() {
            Ok(address) => address.into(),
            Err(_) => SockAddr::unix(text).unwrap(),
        };
        for (own, peer, expected) in [
            ("/run/socket", "", true),
            ("127.0.0.2:1", "127.0.0.1:2", true),
            ("[::ffff:127.0.0.2]:1", "[::ffff:127.0.0.1]:2", true),
            ("192.0.2.1:1", "192.0.2.1:2", true),
            ("192.0.2.1:1", "192.0.2.2:2", false),
            ("[2001:db8::1]:1", "[2001:db8::2]:2", false),
        ] {
            assert_eq!(is_local(Some(&address(own)), &address(peer)), expected, "{peer}");
        }
    }
}
