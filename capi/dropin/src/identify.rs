//! Finding out whether a server is a bookkeeper whose heap we can have.
//!
//! Addresses prove nothing, so we ask the server itself, over a connection made just as the
//! program's would be. It names its keeper id, a random number that only its heap has too.

use std::collections::HashMap;
use std::ffi::CStr;
use std::io::{ErrorKind, Read};
use std::net::{
    IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket,
};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use libkv_client::internal::{creates, keeper_id, without_creating};
use libkv_client::{Client, Options};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SendFlags, SocketAddrUnix, SocketFlags, SocketType};

use crate::abi::{Bytes, Code, Context, Instance, SUCCESS, TIMEOUT, Text, behavior};
use crate::kept::Kept;
use crate::symbols::real;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// It has a path in it.
const LONGEST_ANSWER_BYTES: usize = 8 << 10;
const READ_ONLY: &str = "this user may only read its heap";

/// What a server has turned out to be.
#[derive(Clone)]
pub enum Identity {
    Ours(&'static Local),
    /// A bookkeeper or a [stand-in](stand_in), and why we cannot have its heap.
    Denied(&'static String),
    /// It is not a bookkeeper.
    OtherServer,
    /// It is not on this host.
    Remote,
    /// Nothing listens there.
    Absent,
    /// It does not answer in time, or is at its limit of connections.
    Silent,
}

pub struct Local {
    pub client: &'static Client,
    /// `None` if nothing listens at the address, and `KV_CREATE` has given us the heap.
    pub keeper_id: Option<u64>,
    pub may_flush: bool,
}

/// A server with a unix socket has a path for its name, and port 0.
pub fn identify(name: &CStr, port: u16, binary: bool) -> Identity {
    match identify_once(name, port, binary) {
        // A bookkeeper may have started, or replaced its heap, between two of our steps.
        Identity::OtherServer | Identity::Denied(_) => identify_once(name, port, binary),
        identity => identity,
    }
}

fn identify_once(name: &CStr, port: u16, binary: bool) -> Identity {
    if port != 0 && !is_on_this_host(name, port) {
        return Identity::Remote;
    }
    let facts = match ask(name, port, binary) {
        Ok(facts) => facts,
        Err(identity) => return identity,
    };
    let Some(wanted) = facts.get("tenure").and_then(|text| text.parse().ok()) else {
        return Identity::OtherServer;
    };
    let pool = facts.get("pool").map_or("default", String::as_str);
    match heap_with(wanted, pool, facts.get("dir").map(Path::new)) {
        Ok(client) => {
            let may_flush = facts.get("flush_enabled").is_some_and(|answer| answer == "yes");
            // One for each start of a bookkeeper.
            static LOCALS: Kept<Local> = Kept::new();
            let is_same =
                |known: &Local| (known.keeper_id, known.may_flush) == (Some(wanted), may_flush);
            Identity::Ours(
                LOCALS.keep(Local { client, keeper_id: Some(wanted), may_flush }, is_same),
            )
        }
        Err(reason) => Identity::Denied(intern(reason)),
    }
}

/// What stands in for a local server that is [absent](Identity::Absent). All of them share one heap.
pub fn stand_in() -> Identity {
    static CLIENT: Kept<Client> = Kept::new();
    static LOCAL: Kept<Local> = Kept::new();
    let options = Options::new();
    if let Some(local) = LOCAL.find(|_| true) {
        return Identity::Ours(local);
    } else if !creates(&options) {
        return Identity::Absent;
    }
    match options.attach() {
        Ok(client) if client.is_read_only() => Identity::Denied(intern(READ_ONLY.into())),
        Ok(client) => {
            let client = CLIENT.keep(client, |_| true);
            Identity::Ours(LOCAL.keep(Local { client, keeper_id: None, may_flush: true }, |_| true))
        }
        Err(error) => Identity::Denied(intern(error.to_string())),
    }
}

/// Only this host's own addresses can be bound.
fn is_on_this_host(name: &CStr, port: u16) -> bool {
    let addresses = (name.to_string_lossy().trim_matches(['[', ']']), port).to_socket_addrs();
    addresses.is_ok_and(|mut all| {
        all.any(|address| address.ip().is_loopback() || UdpSocket::bind((address.ip(), 0)).is_ok())
    })
}

fn ask(name: &CStr, port: u16, binary: bool) -> Result<HashMap<String, String>, Identity> {
    unsafe extern "C-unwind" fn note(
        _: *const Instance,
        name: Text,
        name_len: usize,
        value: Text,
        len: usize,
        facts: Context,
    ) -> Code {
        // SAFETY: the library passes valid text, and our own context.
        unsafe {
            let text =
                |bytes: Bytes| String::from_utf8_lossy(bytes.get().unwrap_or_default()).into();
            (*facts.cast::<HashMap<String, String>>())
                .insert(text(Bytes(name, name_len)), text(Bytes(value, len)));
        }
        SUCCESS
    }
    let mut facts = HashMap::new();
    // SAFETY: the handle is ours alone, and the context outlasts the call.
    let codes = unsafe {
        let handle = real::memcached_create(null_mut());
        real::memcached_behavior_set(handle, behavior::BINARY_PROTOCOL, binary.into());
        real::memcached_behavior_set(
            handle,
            behavior::POLL_TIMEOUT,
            ANSWER_TIMEOUT.as_millis() as u64,
        );
        real::memcached_behavior_set(
            handle,
            behavior::CONNECT_TIMEOUT,
            ANSWER_TIMEOUT.as_millis() as u64,
        );
        match port {
            0 => real::memcached_server_add_unix_socket(handle, name.as_ptr()),
            _ => real::memcached_server_add(handle, name.as_ptr(), port),
        };
        let code =
            real::memcached_stat_execute(handle, c"libkv".as_ptr(), note, (&raw mut facts).cast());
        let outcome = (code, real::memcached_last_error(handle));
        real::memcached_free(handle);
        outcome
    };
    match codes {
        _ if !facts.is_empty() => Ok(facts),
        (TIMEOUT, _) | (_, TIMEOUT) => Err(Identity::Silent),
        _ => {
            let socket =
                if port == 0 { connect_to_path(name) } else { connect_to_port(name, port) };
            ask_plainly(socket?)
        }
    }
}

/// A blocking call would wait for ever at a stopped server whose queue is full.
fn connect_to_path(path: &CStr) -> Result<UnixStream, Identity> {
    let connect = || {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket =
            rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
        rustix::io::ioctl_fionbio(&socket, false)?;
        Ok(socket.into())
    };
    connect().map_err(
        |error: Errno| if means_absent(error) { Identity::Absent } else { Identity::Silent },
    )
}

/// After any other error a server may well be there, and nothing may stand in for it.
fn means_absent(error: Errno) -> bool {
    use Errno as E;
    [E::CONNREFUSED, E::NOENT, E::NOTDIR, E::NETUNREACH, E::ADDRNOTAVAIL, E::AFNOSUPPORT]
        .contains(&error)
}

/// The calls that we make are the same for both kinds of socket.
fn connect_to_port(name: &CStr, port: u16) -> Result<UnixStream, Identity> {
    let addresses = (name.to_string_lossy().trim_matches(['[', ']']), port).to_socket_addrs();
    let mut identity = Identity::Absent;
    for address in addresses.into_iter().flatten() {
        match TcpStream::connect_timeout(&address, ANSWER_TIMEOUT) {
            Ok(socket) => return Ok(OwnedFd::from(socket).into()),
            Err(error)
                if Errno::from_io_error(&error).is_some_and(means_absent) && is_own(address) => {}
            Err(_) => identity = Identity::Silent,
        }
    }
    Err(identity)
}

/// With `ip_nonlocal_bind`, any address can be bound. But only our own are reached from themselves.
/// Connecting a UDP socket sends nothing.
fn is_own(address: SocketAddr) -> bool {
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let source = || {
        let socket = UdpSocket::bind((any, 0))?;
        socket.connect(address).and_then(|()| socket.local_addr())
    };
    let ip = address.ip();
    ip.is_loopback() || ip == any || source().is_ok_and(|source| source.ip() == ip)
}

/// A bookkeeper with TLS or passwords answers this request alone, and so not libmemcached, which asks
/// for the version first. A server at its limit of connections says so, and nothing about itself.
fn ask_plainly(mut socket: UnixStream) -> Result<HashMap<String, String>, Identity> {
    let _ = rustix::net::send(&socket, b"stats libkv\r\n", SendFlags::NOSIGNAL);
    let _ = socket.shutdown(Shutdown::Write);
    let (began, mut reply, mut len) = (Instant::now(), vec![0; LONGEST_ANSWER_BYTES], 0);
    while socket.set_read_timeout(Some(ANSWER_TIMEOUT.saturating_sub(began.elapsed()))).is_ok() {
        match socket.read(&mut reply[len..]) {
            Ok(count @ 1..) => len += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            _ => break,
        }
    }
    let reply = String::from_utf8_lossy(&reply[..len]);
    if reply.starts_with("ERROR Too many open connections") {
        return Err(Identity::Silent);
    }
    let lines = reply.strip_suffix("END\r\n").ok_or(Identity::OtherServer)?.lines();
    let facts = lines.filter_map(|line| line.strip_prefix("STAT ")?.split_once(' '));
    Ok(facts.map(|(name, value)| (name.into(), value.into())).collect())
}

/// Attachments last as long as the process, so that a new handle costs nothing.
fn heap_with(wanted: u64, pool: &str, named: Option<&Path>) -> Result<&'static Client, String> {
    static ATTACHED: Kept<Client> = Kept::new();
    let is_wanted = |client: &Client| keeper_id(client) == Some(wanted);
    if let Some(client) = ATTACHED.find(is_wanted) {
        return Ok(client);
    }
    // Anyone can listen on a port, and the owner of a heap can crash its clients.
    // SAFETY: `geteuid` has no preconditions.
    let owners = [0, unsafe { libc::geteuid() }];
    let trusted = |dir: &&Path| dir.metadata().is_ok_and(|dir| owners.contains(&dir.uid()));
    let mut reason = String::new();
    for options in std::iter::once(Options::new())
        .chain(named.filter(trusted).map(|dir| Options::new().dir(dir)))
    {
        reason = match without_creating(options).pool(pool).attach() {
            Ok(client) if keeper_id(&client) != Some(wanted) => {
                format!("its heap is not the one in {:?}; set KV_DIR to its folder", client.dir())
            }
            Ok(client) if client.is_read_only() => READ_ONLY.into(),
            Ok(client) => return Ok(ATTACHED.keep(client, is_wanted)),
            Err(error) => error.to_string(),
        };
    }
    Err(reason)
}

/// There are only a few different reasons, however often we try.
pub fn intern(reason: String) -> &'static String {
    static REASONS: Kept<String> = Kept::new();
    REASONS.keep(reason.clone(), |known| *known == reason)
}
