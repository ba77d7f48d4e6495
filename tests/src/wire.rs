//! Talking memcached's protocol, to us and to the real server.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{PATIENCE, Process, scratch_dir, wait_until};

/// A loopback port that was free a moment ago. It lies below those that the kernel hands out, and
/// this process names none twice.
pub fn free_port() -> u16 {
    static TAKEN: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
    let next =
        || std::process::id() * 97 + TAKEN.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    let mut ports = std::iter::repeat_with(|| 20_000 + (next() % 10_000) as u16);
    ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// The real server, on a unix socket or a port.
pub struct Memcached {
    pub process: Process,
    scratch: TempDir,
}

impl Memcached {
    pub fn start(flags: &str) -> Self {
        let scratch = scratch_dir();
        let socket = scratch.path().join("socket");
        let mut command = Command::new("memcached");
        command.args(["-u", "root", "-t", "1", "-s"]).arg(&socket).args(flags.split_whitespace());
        let process = Process::spawn(&mut command);
        wait_until("memcached listens", || UnixStream::connect(&socket).is_ok());
        Self { process, scratch }
    }

    pub fn on_port(port: u16) -> Self {
        let mut command = Command::new("memcached");
        command.args(["-u", "root", "-t", "1", "-l", "127.0.0.1", "-p", &port.to_string()]);
        let process = Process::spawn(&mut command);
        await_port(port);
        Self { process, scratch: scratch_dir() }
    }

    pub fn socket(&self) -> PathBuf {
        self.scratch.path().join("socket")
    }
}

pub fn await_port(port: u16) {
    wait_until("the port is open", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
}

pub struct Wire(BufReader<UnixStream>);

impl Wire {
    #[track_caller]
    pub fn to(path: &Path) -> Self {
        Self::over(UnixStream::connect(path).unwrap())
    }

    /// The calls that we make are the same for both kinds of socket.
    #[track_caller]
    pub fn to_port(port: u16) -> Self {
        let socket = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
        Self::over(std::os::fd::OwnedFd::from(socket).into())
    }

    pub(crate) fn over(socket: UnixStream) -> Self {
        socket
            .set_read_timeout(Some(PATIENCE))
            .and(socket.set_write_timeout(Some(PATIENCE)))
            .unwrap();
        Self(BufReader::new(socket))
    }

    pub fn socket(&self) -> &UnixStream {
        self.0.get_ref()
    }

    /// False if the server has hung up.
    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        let result = self.socket().write_all(bytes.as_ref());
        assert!(
            !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock),
            "it hangs"
        );
        result.is_ok()
    }

    /// Without its end. Empty if the server has hung up.
    #[track_caller]
    pub fn line(&mut self) -> String {
        let mut line = Vec::new();
        check(self.0.read_until(b'\n', &mut line));
        String::from_utf8_lossy(&line).trim_end().into()
    }

    /// The first line of the reply.
    #[track_caller]
    pub fn ask(&mut self, request: &str) -> String {
        self.send(format!("{request}\r\n"));
        self.line()
    }

    /// The lines before `END`.
    #[track_caller]
    pub fn list(&mut self, request: &str) -> Vec<String> {
        self.send(format!("{request}\r\n"));
        let lines = std::iter::repeat_with(|| self.line()).take_while(|line| line != "END");
        lines
            .inspect(|line| assert!(!line.is_empty() && !line.contains("ERROR"), "{line:?}"))
            .collect()
    }

    #[track_caller]
    pub fn stat(&mut self, group: &str, name: &str) -> String {
        let (lines, prefix) = (self.list(&format!("stats {group}")), format!("STAT {name} "));
        let value = lines.iter().find_map(|line| line.strip_prefix(&prefix));
        value.unwrap_or_else(|| panic!("no {name} in {lines:?}")).into()
    }

    /// Says that nothing more will be sent, and returns all that the server still has to say.
    #[track_caller]
    pub fn finish(mut self) -> Vec<u8> {
        let (mut bytes, _) = (Vec::new(), self.socket().shutdown(Shutdown::Write));
        check(self.0.read_to_end(&mut bytes));
        bytes
    }
}

#[track_caller]
fn check(read: std::io::Result<usize>) {
    assert!(
        read.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::ConnectionReset),
        "{read:?}"
    );
}
