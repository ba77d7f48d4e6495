//! Stands between a client and the server, and makes requests go wrong.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread;

use crate::server::exchange;

#[derive(Clone)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub query: String,
    /// Lines whose names are in lower case.
    pub headers: Vec<String>,
    pub body: Vec<u8>,
}

impl Request {
    pub fn writes_index(&self) -> bool {
        self.method == "PUT" && self.path.ends_with("/index")
    }

    pub fn writes_part(&self) -> bool {
        self.method == "PUT" && self.path.ends_with(".part")
    }

    pub fn lists(&self) -> bool {
        self.query.contains("list-type")
    }

    /// After this it can be changed, or sent with any credentials.
    pub fn remove_signature(&mut self) {
        let fields = self.query.split('&').filter(|field| !field.starts_with("X-Amz-"));
        self.query = Vec::from_iter(fields).join("&");
    }

    pub fn send_to(&self, port: u16) -> io::Result<Vec<u8>> {
        let Self { method, path, query, headers, body } = self;
        exchange(port, &format!("{method} {path}?{query} HTTP/1.1\r\n{}", headers.concat()), body)
    }
}

pub enum Fate {
    Pass,
    /// The connection is closed, and the server hears nothing.
    Drop,
    /// The same, but the connection stays open.
    Hang,
    /// The server carries it out, and the client hears nothing.
    LoseAnswer,
    /// An error that quotes the whole signed URL, as some servers' do.
    Refuse(u16, &'static str),
}

type Rule = dyn Fn(&mut Request) -> Fate + Send + Sync;

pub struct Proxy {
    pub port: u16,
    rule: Arc<Mutex<Arc<Rule>>>,
    is_closed: Arc<AtomicBool>,
}

impl Proxy {
    pub fn to(server_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self {
            port: listener.local_addr().unwrap().port(),
            rule: Arc::new(Mutex::new(Arc::new(|_: &mut Request| Fate::Pass))),
            is_closed: Arc::default(),
        };
        let (rule, is_closed) = (proxy.rule.clone(), proxy.is_closed.clone());
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !is_closed.load(Relaxed)) {
                let rule = rule.lock().unwrap().clone();
                thread::spawn(move || serve(stream, server_port, &*rule));
            }
        });
        proxy
    }

    /// The rule may sleep, and may change the request.
    pub fn set(&self, rule: impl Fn(&mut Request) -> Fate + Send + Sync + 'static) {
        *self.rule.lock().unwrap() = Arc::new(rule);
    }

    pub fn mend(&self) {
        self.set(|_| Fate::Pass);
    }

    /// Passes requests on, and keeps them.
    pub fn record(&self) -> Arc<Mutex<Vec<Request>>> {
        let requests = Arc::<Mutex<Vec<_>>>::default();
        let recorded = requests.clone();
        self.set(move |request| {
            recorded.lock().unwrap().push(request.clone());
            Fate::Pass
        });
        requests
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.is_closed.store(true, Relaxed);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn serve(mut stream: TcpStream, server_port: u16, rule: &Rule) -> io::Result<()> {
    let mut request = receive(&stream)?;
    match rule(&mut request) {
        Fate::Pass => stream.write_all(&request.send_to(server_port)?),
        Fate::Drop => Ok(()),
        Fate::Hang => stream.read(&mut [0]).map(drop),
        Fate::LoseAnswer => request.send_to(server_port).map(drop),
        Fate::Refuse(status, code) => {
            let message = format!("Not {}?{} today.", request.path, request.query);
            let body = format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>");
            let head = format!("connection: close\r\ncontent-length: {}", body.len());
            stream.write_all(format!("HTTP/1.1 {status} No\r\n{head}\r\n\r\n{body}").as_bytes())
        }
    }
}

fn receive(mut stream: &TcpStream) -> io::Result<Request> {
    let mut reader = BufReader::new(stream);
    let mut lines = reader.by_ref().lines().map_while(Result::ok).take_while(|it| !it.is_empty());
    let first = lines.next().ok_or(io::ErrorKind::UnexpectedEof)?;
    let mut headers = Vec::from_iter(lines.map(|line| line + "\r\n"));
    if headers.extract_if(.., |line| line.starts_with("expect:")).count() > 0 {
        stream.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
    }
    let len = headers.iter().find_map(|line| line.strip_prefix("content-length:"));
    let mut body = vec![0; len.map_or(0, |len| len.trim().parse().unwrap())];
    reader.read_exact(&mut body)?;
    let words = Vec::from_iter(first.split(' '));
    let (path, query) = words[1].split_once('?').unwrap();
    Ok(Request { method: words[0].into(), path: path.into(), query: query.into(), headers, body })
}
