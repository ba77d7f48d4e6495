//! Connecting to a memcached, which may want TLS and a password.

use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use kv_credentials::{Account, Identity, accounts, client_config, read_certificates};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use super::format::read_line;

pub const TIMEOUT: Duration = Duration::from_secs(30);
const LONGEST_AUTH_FILE_BYTES: u64 = 4 << 20;
/// As long as a binary request, so that a server that speaks only those hangs up at once.
const GREETING: &str = "mn kvctl-import-from-memcached\r\n";

#[derive(Debug, Args)]
pub struct Access {
    /// Log in as the first user:password in this file
    #[arg(long, value_name = "FILE", requires = "from_memcached")]
    auth_file: Option<PathBuf>,
    /// Speak TLS. Each --tls-* flag implies it
    #[arg(long, requires = "from_memcached")]
    tls: bool,
    /// Trust these certificates, instead of the system's
    #[arg(long, value_name = "FILE", requires = "from_memcached")]
    tls_ca: Option<PathBuf>,
    /// The name that the server's certificate must have [default: its HOST]
    #[arg(long, value_name = "NAME", requires = "from_memcached")]
    tls_name: Option<String>,
    /// A certificate to show to the server
    #[arg(long, value_name = "FILE", requires = "from_memcached")]
    tls_cert: Option<PathBuf>,
    /// That certificate's private key [default: in the same file]
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

pub trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

pub struct Connection(pub BufReader<Box<dyn Stream>>);

/// A server, and all that it takes to get in.
pub struct Source<'a> {
    name: &'a str,
    tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    account: Option<Account>,
}

impl<'a> Source<'a> {
    pub fn new(name: &'a str, access: &Access) -> Result<Self> {
        let account = access.auth_file.as_deref().map(|path| {
            first_account(path).with_context(|| format!("cannot use {path:?} to log in"))
        });
        Ok(Self { name, tls: access.tls_for(name)?, account: account.transpose()? })
    }

    pub fn connect(&self) -> Result<Connection> {
        let mut socket = open_socket(self.name)?;
        let stream: Box<dyn Stream> = match &self.tls {
            None => Box::new(socket),
            Some((config, name)) => {
                let mut tls = ClientConnection::new(config.clone(), name.clone())?;
                tls.complete_io(&mut socket).context(
                    "the TLS handshake failed (check that the server uses TLS, and --tls-ca, \
                     --tls-name and --tls-cert)",
                )?;
                Box::new(StreamOwned::new(tls, socket))
            }
        };
        let mut connection = Connection(BufReader::new(stream));
        let mut reply = connection.ask(GREETING).context(if self.tls.is_some() {
            "it may want --tls-cert, or use SASL, under which memcached cannot list its keys"
        } else {
            "it may want --tls, or use SASL, under which memcached cannot list its keys"
        })?;
        // Only when asked, since any other server would store the password as an item.
        if reply == "CLIENT_ERROR unauthenticated" {
            let account = self.account.as_ref();
            connection.log_in(account.context("it wants a password; give --auth-file")?)?;
            reply = connection.ask(GREETING)?;
        }
        match reply.as_str() {
            "MN" => Ok(connection),
            "ERROR" => bail!("it lacks the meta commands of memcached 1.6"),
            _ if self.tls.is_none() && reply.starts_with('\x15') => bail!("it wants --tls"),
            _ => bail!("it answers {reply:?}"),
        }
    }
}

impl Access {
    fn tls_for(&self, server: &str) -> Result<Option<(Arc<ClientConfig>, ServerName<'static>)>> {
        if !self.tls && self.tls_ca.is_none() && self.tls_name.is_none() && self.tls_cert.is_none()
        {
            return Ok(None);
        }
        let authorities = match &self.tls_ca {
            Some(path) => read_certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let identity = self.tls_cert.as_ref().map(|it| Identity::read(it, self.tls_key.as_deref()));
        let name = self.tls_name.as_deref().unwrap_or(host_of(server));
        let name = ServerName::try_from(name.to_owned())
            .with_context(|| format!("no certificate can be for {name:?}; give --tls-name"))?;
        Ok(Some((client_config(authorities, identity.transpose()?)?, name)))
    }
}

impl Connection {
    pub fn send(&mut self, requests: impl AsRef<[u8]>) -> Result<()> {
        let stream = self.0.get_mut();
        Ok(stream.write_all(requests.as_ref()).and_then(|()| stream.flush())?)
    }

    pub fn line(&mut self) -> Result<String> {
        read_line(&mut self.0).context("it does not answer")?.context("it has hung up")
    }

    fn ask(&mut self, request: impl AsRef<[u8]>) -> Result<String> {
        self.send(request)?;
        self.line()
    }

    fn log_in(&mut self, Account { user, password }: &Account) -> Result<()> {
        let command = format!("set auth 0 0 {}\r\n", user.len() + 1 + password.len());
        let reply = self.ask([command.as_bytes(), user, b" ", password, b"\r\n"].concat())?;
        ensure!(reply == "STORED", "it does not accept the user and password in --auth-file");
        Ok(())
    }
}

/// The file may be a pipe, so that the password need not lie on a disk.
fn first_account(path: &Path) -> Result<Account> {
    let mut bytes = Vec::new();
    File::open(path)?.take(LONGEST_AUTH_FILE_BYTES).read_to_end(&mut bytes)?;
    Ok(accounts(&bytes)?.swap_remove(0))
}

fn host_of(server: &str) -> &str {
    match server.rsplit_once(':') {
        Some((host, _)) if host.ends_with(']') || !host.contains(':') => host,
        _ => server,
    }
    .trim_matches(['[', ']'])
}

/// The calls that we make are the same for both kinds of socket.
fn open_socket(name: &str) -> Result<UnixStream> {
    let socket = if name.contains('/') {
        UnixStream::connect(name)?
    } else {
        let addresses = name.to_socket_addrs().or_else(|_| (name, 11211).to_socket_addrs())?;
        let connect = |address| TcpStream::connect_timeout(&address, TIMEOUT);
        let mut attempts = addresses.map(connect).collect::<Vec<_>>().into_iter();
        let first = attempts.next().context("it has no address")?;
        let socket = attempts.fold(first, |best, next| best.or(next))?;
        socket.set_nodelay(true)?;
        OwnedFd::from(socket).into()
    };
    socket.set_read_timeout(Some(TIMEOUT)).and(socket.set_write_timeout(Some(TIMEOUT)))?;
    Ok(socket)
}
