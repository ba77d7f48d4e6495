//! Redis on a unix socket, with an append-only file that is synced every second.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::Cache;
use crate::server::Process;

pub struct Redis {
    socket: BufReader<UnixStream>,
    request: Vec<u8>,
    line: String,
}

impl Redis {
    /// The socket is `socket` in the folder.
    pub fn serve(folder: &Path) -> Result<Process> {
        let (mut command, log) = (Command::new("redis-server"), folder.join("log"));
        command.args([
            "--port",
            "0",
            "--unixsocket",
            "socket",
            "--save",
            "",
            "--appendonly",
            "yes",
            "--appendfsync",
            "everysec",
        ]);
        let mut server = Process::spawn(command.current_dir(folder).stdout(File::create(&log)?))
            .context("install Debian's redis-server")?;
        server.await_service(&log, || Self::at(&folder.join("socket")))?;
        Ok(server)
    }

    pub fn at(socket: &Path) -> Result<Self> {
        Ok(Self {
            socket: BufReader::new(UnixStream::connect(socket)?),
            request: Vec::new(),
            line: String::new(),
        })
    }

    /// Returns the reply's first line, without its type.
    fn ask(&mut self, words: &[&[u8]]) -> Result<&str> {
        self.request.clear();
        write!(self.request, "*{}\r\n", words.len())?;
        for word in words {
            write!(self.request, "${}\r\n", word.len())?;
            self.request.extend_from_slice(word);
            self.request.extend_from_slice(b"\r\n");
        }
        self.socket.get_mut().write_all(&self.request)?;
        self.line.clear();
        self.socket.read_line(&mut self.line)?;
        ensure!(self.line.starts_with(['+', ':', '$']), "Redis says {:?}", self.line);
        Ok(self.line[1..].trim_end())
    }
}

impl Cache for Redis {
    fn get(&mut self, key: &[u8], out: &mut [u8]) -> Result<Option<usize>> {
        let Ok(len) = self.ask(&[b"GET", key])?.parse() else { return Ok(None) };
        self.socket.read_exact(&mut out[..len])?;
        self.socket.read_exact(&mut [0; 2])?;
        Ok(Some(len))
    }

    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.ask(&[b"SET", key, value]).map(drop)
    }

    fn delete(&mut self, key: &[u8]) -> Result<bool> {
        Ok(self.ask(&[b"DEL", key])? == "1")
    }
}
