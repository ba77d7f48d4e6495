//! The client that both servers get. It verifies every reply.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustls::{ClientConfig, ClientConnection, StreamOwned};

pub const VALUE_BYTES: usize = 128;
const ROUND: Duration = Duration::from_millis(500);

pub trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

#[derive(Clone)]
pub enum Address {
    Unix(PathBuf),
    Tcp(u16),
    Tls(u16, Arc<ClientConfig>),
}

impl Address {
    pub fn flag(&self) -> String {
        match self {
            Self::Unix(path) => format!("-s{}", path.display()),
            Self::Tcp(port) | Self::Tls(port, _) => format!("-l127.0.0.1:{port}"),
        }
    }

    pub fn connect(&self) -> Result<Box<dyn Stream>> {
        let tcp = |port| {
            let socket = TcpStream::connect(("127.0.0.1", port))?;
            socket.set_nodelay(true).map(|()| socket)
        };
        Ok(match self {
            Self::Unix(path) => Box::new(UnixStream::connect(path)?),
            Self::Tcp(port) => Box::new(tcp(*port)?),
            Self::Tls(port, config) => {
                let mut tls = ClientConnection::new(config.clone(), "localhost".try_into()?)?;
                let mut socket = tcp(*port)?;
                tls.complete_io(&mut socket)?;
                Box::new(StreamOwned::new(tls, socket))
            }
        })
    }
}

/// Requests that are sent together, and the replies that must come.
#[derive(Default)]
pub struct Batch {
    requests: Vec<u8>,
    replies: Vec<u8>,
}

impl Batch {
    pub fn of(calls: impl Iterator<Item = (usize, bool)>) -> Self {
        let mut batch = Self::default();
        for (key, is_set) in calls {
            let value = format!("{VALUE_BYTES}\r\n{key:0VALUE_BYTES$}\r\n");
            let (request, reply) = if is_set {
                (format!("set key:{key} 0 0 {value}"), "STORED\r\n".into())
            } else {
                (format!("get key:{key}\r\n"), format!("VALUE key:{key} 0 {value}END\r\n"))
            };
            batch.requests.extend(request.bytes());
            batch.replies.extend(reply.bytes());
        }
        batch
    }
}

/// Returns how many batches were answered, and in what time.
pub fn run_round(streams: &mut [Box<dyn Stream>], batches: &[Batch]) -> Result<(usize, Duration)> {
    let (began, mut done) = (Instant::now(), 0);
    for wave in batches.chunks(streams.len()).cycle().take_while(|_| began.elapsed() < ROUND) {
        exchange(streams, wave)?;
        done += wave.len();
    }
    Ok((done, began.elapsed()))
}

/// Sends a batch on each stream, and then reads all the replies.
pub fn exchange(streams: &mut [Box<dyn Stream>], batches: &[Batch]) -> Result<()> {
    for (stream, batch) in streams.iter_mut().zip(batches) {
        stream.write_all(&batch.requests)?;
    }
    let mut replies = Vec::new();
    for (stream, batch) in streams.iter_mut().zip(batches) {
        replies.resize(batch.replies.len(), 0);
        stream.read_exact(&mut replies)?;
        ensure!(replies == batch.replies, "a wrong reply: {}", replies.escape_ascii());
    }
    Ok(())
}
