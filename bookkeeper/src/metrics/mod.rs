//! Prometheus metrics over HTTP.

mod figures;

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
const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_REQUEST_BYTES: usize = 16 << 10;

pub fn listen(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address}; change --metrics"))
}

pub fn serve(listener: TcpListener, pools: Arc<Pools>) -> Result<()> {
    info!("serving metrics on http://{}/metrics", listener.local_addr()?);
    let mut registry = Registry::with_prefix("libkv");
    registry.register_collector(Box::new(figures::Figures(pools)));
    let registry = Arc::new(registry);
    let accept = move || {
        for socket in listener.incoming() {
            let registry = registry.clone();
            match socket {
                Ok(_) if Arc::strong_count(&registry) > MOST_CONNECTIONS => {}
                Ok(socket) => drop(thread::Builder::new().spawn(move || answer(socket, &registry))),
                Err(_) => thread::sleep(Duration::from_millis(100)),
            }
        }
    };
    thread::Builder::new().name("metrics".into()).spawn(accept)?;
    Ok(())
}

fn answer(mut socket: TcpStream, registry: &Registry) -> io::Result<()> {
    let (began, mut bytes, mut len) = (Instant::now(), vec![0; LONGEST_REQUEST_BYTES], 0);
    let (status, wants_body) = loop {
        socket.set_read_timeout(Some(PATIENCE.saturating_sub(began.elapsed())))?;
        len += Some(socket.read(&mut bytes[len..])?)
            .filter(|&read| read > 0)
            .ok_or(ErrorKind::UnexpectedEof)?;
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        let parsed = request.parse(&bytes[..len]);
        break match (parsed, request.method, request.path.and_then(|path| path.split('?').next())) {
            (Ok(httparse::Status::Partial), ..) => continue,
            (Err(_), ..) => ("400 Bad Request", true),
            (_, Some(method @ ("GET" | "HEAD")), Some("/metrics")) => ("200 OK", method == "GET"),
            (_, _, Some("/metrics")) => ("405 Method Not Allowed", true),
            _ => ("404 Not Found", true),
        };
    };
    let (mut kind, mut body) = ("text/plain", "GET /metrics\n".to_owned());
    if status.starts_with("200") {
        (kind, body) =
            ("application/openmetrics-text; version=1.0.0; charset=utf-8", String::new());
        prometheus_client::encoding::text::encode(&mut body, registry).map_err(io::Error::other)?;
    }
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.write_all((head + if wants_body { &body } else { "" }).as_bytes())
}
