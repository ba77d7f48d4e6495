//! Prometheus metrics over HTTP.

mod collector;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use prometheus_client::registry::Registry;
use tracing::info;

use crate::pools::Pools;

const MOST_CONNECTIONS: usize = 32;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_REQUEST_BYTES: usize = 16 << 10;
const OK: &str = "200 OK";

pub fn listen(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address}; change --metrics"))
}

pub fn serve(listener: TcpListener, pools: Arc<Pools>) -> Result<()> {
    info!("serving metrics on http://{}/metrics", listener.local_addr()?);
    let mut registry = Registry::with_prefix("libkv");
    registry.register_collector(Box::new(collector::PoolMetrics(pools)));
    let registry = Arc::new(registry);
    let accept = move || {
        for socket in listener.incoming() {
            let registry = registry.clone();
            match socket {
                Ok(_) if Arc::strong_count(&registry) > MOST_CONNECTIONS => {}
                Ok(socket) => {
                    let _ = thread::Builder::new().spawn(move || answer(socket, &registry));
                }
                Err(_) => thread::sleep(Duration::from_millis(100)),
            }
        }
    };
    thread::Builder::new().name("metrics".into()).spawn(accept)?;
    Ok(())
}

/// Returns the reply's status, and whether it is to have a body.
fn read_request(socket: &mut TcpStream) -> io::Result<(&'static str, bool)> {
    let (began, mut bytes, mut len) = (Instant::now(), vec![0; LONGEST_REQUEST_BYTES], 0);
    loop {
        socket.set_read_timeout(Some(CLIENT_TIMEOUT.saturating_sub(began.elapsed())))?;
        match socket.read(&mut bytes[len..])? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            read => len += read,
        }
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..len]) {
            Ok(httparse::Status::Partial) => continue,
            Ok(httparse::Status::Complete(_)) => {}
            Err(_) => return Ok(("400 Bad Request", true)),
        }
        if request.path.and_then(|path| path.split('?').next()) != Some("/metrics") {
            return Ok(("404 Not Found", true));
        }
        return Ok(match request.method {
            Some("GET") => (OK, true),
            Some("HEAD") => (OK, false),
            _ => ("405 Method Not Allowed", true),
        });
    }
}

fn answer(mut socket: TcpStream, registry: &Registry) -> io::Result<()> {
    let (status, wants_body) = read_request(&mut socket)?;
    let (kind, body) = if status == OK {
        let mut body = String::new();
        prometheus_client::encoding::text::encode(&mut body, registry).map_err(io::Error::other)?;
        ("application/openmetrics-text; version=1.0.0; charset=utf-8", body)
    } else {
        ("text/plain", "GET /metrics\n".to_owned())
    };
    let mut reply = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if wants_body {
        reply += &body;
    }
    socket.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    socket.write_all(reply.as_bytes())
}
