//! A real memcached, which confirms what the tables expect.

use std::ffi::OsStr;
use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use kv_protocol::{Protocol, Rules};

use super::{CLOSED, MAX_VALUE_BYTES};
use crate::binary::packet::{NOOP, request, response};

const INSTALLED_VERSION: &str = "1.6.18";
const TIMEOUT: Duration = Duration::from_secs(20);

pub struct Memcached {
    process: Child,
    port: u16,
    protocol: Option<Protocol>,
}

impl Memcached {
    /// `None`, loudly, if another version is installed, or none.
    pub fn installed(rules: Rules) -> Option<Self> {
        let wanted = format!("memcached {INSTALLED_VERSION}\n");
        let installed = Command::new("memcached").arg("-V").output();
        if !installed.is_ok_and(|output| output.stdout == wanted.as_bytes()) {
            skip(&format!("it needs memcached {INSTALLED_VERSION}"));
            return None;
        }
        Some(Self::start("memcached".as_ref(), rules))
    }

    pub fn start(program: &OsStr, rules: Rules) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let port_file = folder.path().join("port");
        let mut command = Command::new(program);
        // With port -1 it takes a free one, and writes that to the file once it listens.
        command.env("MEMCACHED_PORT_FILENAME", &port_file);
        command.args(["-u", "root", "-t", "1", "-l", "127.0.0.1", "-p", "-1", "-m", "8"]);
        command.arg(format!("-I{MAX_VALUE_BYTES}")).args(["-o", chunk_option(program)]);
        let process = command.args(flags_for(rules)).spawn().unwrap();
        let mut memcached = Self { process, port: 0, protocol: rules.protocol };
        let began = Instant::now();
        while !port_file.exists() {
            assert!(memcached.process.try_wait().unwrap().is_none(), "memcached has ended");
            assert!(began.elapsed() < TIMEOUT, "memcached does not listen");
            std::thread::sleep(Duration::from_millis(2));
        }
        let listed = std::fs::read_to_string(port_file).unwrap();
        memcached.port = listed.split_whitespace().last().unwrap().parse().unwrap();
        memcached
    }

    /// A no-op follows the request. If that goes unanswered, the server has hung up.
    pub fn ask(&self, sent: &[u8]) -> Vec<u8> {
        let is_binary = self.protocol.map_or(sent[0] == 0x80, |it| it == Protocol::Binary);
        let (noop, noop_reply) = if is_binary {
            (request(NOOP).bytes(), response(NOOP).bytes())
        } else {
            (b"mn\r\n".to_vec(), b"MN\r\n".to_vec())
        };
        let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.write_all(&[sent, &noop].concat()).unwrap();
        // This fails if the server has hung up already.
        let _ = socket.shutdown(Shutdown::Write);
        let mut reply = Vec::new();
        if let Err(error) = socket.read_to_end(&mut reply) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        }
        match reply.strip_suffix(&noop_reply[..]) {
            Some(reply) => reply.to_vec(),
            None => [&reply, CLOSED.as_bytes()].concat(),
        }
    }
}

impl Drop for Memcached {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// 1.6.18 takes bytes, and later versions KiB.
fn chunk_option(program: &OsStr) -> &'static str {
    if program == "memcached" { "slab_chunk_max=1024" } else { "slab_chunk_max=1" }
}

fn flags_for(Rules { protocol, cas, flush, dump, shutdown }: Rules) -> Vec<&'static str> {
    let flags = [
        ("-Bascii", protocol == Some(Protocol::Text)),
        ("-Bbinary", protocol == Some(Protocol::Binary)),
        ("-C", !cas),
        ("-F", !flush),
        ("-X", !dump),
        ("-A", shutdown),
        // libkv always refuses `watch`.
        ("-W", true),
    ];
    flags.into_iter().filter(|&(_, applies)| applies).map(|(flag, _)| flag).collect()
}

/// With `KV_TEST_ALL` set, a skip is a failure. It writes past the capture of a test's output.
fn skip(reason: &str) {
    assert!(std::env::var_os("KV_TEST_ALL").is_none(), "it cannot run: {reason}");
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    let _ = writeln!(std::io::stderr(), "\n*** SKIPPED memcached's part of {test}: {reason} ***");
}
