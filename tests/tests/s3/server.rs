//! SeaweedFS, on loopback alone.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::sync::{LazyLock, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use kv_tests::{PATIENCE, Process, scratch_dir, skip, wait_until};
use serde_json::json;
use tempfile::TempDir;

pub const BUCKET: &str = "bucket";
pub const KEY: &str = "LIBKVTESTKEYID";
pub const SECRET: &str = "libkv/test+secret";

/// In the order of their numbers.
const PORTS: [&str; 9] = [
    "s3.port",
    "s3.port.https",
    "s3.port.grpc",
    "master.port",
    "master.port.grpc",
    "volume.port",
    "volume.port.grpc",
    "filer.port",
    "filer.port.grpc",
];

static PROGRAM: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
    let mut fetch = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/fetch-program"));
    let output =
        Process::run(fetch.args(["seaweedfs", include_str!("../../seaweedfs-version").trim()]));
    (output.code != Some(3)).then(|| PathBuf::from(output.success().trim()).join("weed"))
});

static SHARED: Mutex<Option<Server>> = Mutex::new(None);

pub struct Server {
    process: Option<Process>,
    port: u16,
    scratch: TempDir,
}

/// Where a server is.
#[derive(Clone)]
pub struct Endpoint {
    pub port: u16,
    pub tls_port: u16,
    pub certificate: PathBuf,
}

impl Server {
    /// It takes seconds to start, so tests that do not kill it share one.
    pub fn shared() -> Option<Endpoint> {
        extern "C" fn end() {
            drop(SHARED.try_lock().map(|mut shared| shared.take()));
        }
        is_installed().then(|| {
            let mut shared = SHARED.lock().unwrap();
            let server = shared.get_or_insert_with(|| {
                let (started, server) = mpsc::channel();
                // The process is killed when the thread that started it ends.
                thread::spawn(move || {
                    started.send(Self::start()).unwrap();
                    loop {
                        thread::park();
                    }
                });
                // SAFETY: the function does not unwind, and needs no other thread.
                unsafe { libc::atexit(end) };
                server.recv().unwrap()
            });
            server.endpoint()
        })
    }

    pub fn own() -> Option<Self> {
        is_installed().then(Self::start)
    }

    fn start() -> Self {
        let scratch = scratch_dir();
        // The tests and their proxy look at objects, and change requests, without signing them.
        let actions = ["Admin", "Read", "Write", "List"];
        let keys = json!([{"accessKey": KEY, "secretKey": SECRET}]);
        let users = json!({"identities": [
            {"name": "libkv", "actions": actions, "credentials": keys},
            {"name": "anonymous", "actions": actions},
        ]});
        fs::write(scratch.path().join("users.json"), users.to_string()).unwrap();
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem \
                       -out certificate.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1 \
                       -addext basicConstraints=CA:FALSE";
        let mut openssl = Command::new("openssl");
        Process::run(openssl.args(request.split(' ')).current_dir(&scratch)).success();
        let mut server = Self { process: None, port: free_ports(), scratch };
        server.revive();
        server
    }

    pub fn endpoint(&self) -> Endpoint {
        let certificate = self.scratch.path().join("certificate.pem");
        Endpoint { port: self.port, tls_port: self.port + 1, certificate }
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn revive(&mut self) {
        self.kill();
        let flags = "-logdir=. server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 \
                     -master.telemetry=false -master.peers=none \
                     -master.volumeSizeLimitMB=1024 -volume.max=64 -volume.minFreeSpace=0 \
                     -filer.localSocket=filer.socket -s3 -s3.localSocket=s3.socket \
                     -s3.port.iceberg=0 -s3.config=users.json -s3.key.file=key.pem \
                     -s3.cert.file=certificate.pem";
        // With the last one's state, a master waits for an election. It needs none of that state.
        let master_port =
            PORTS.iter().zip(self.port..).find(|it| *it.0 == "master.port").unwrap().1;
        let _ = fs::remove_dir_all(self.scratch.path().join(format!("m{master_port}")));
        let mut command = Command::new(PROGRAM.as_ref().unwrap());
        command.current_dir(&self.scratch).env_clear().env("HOME", self.scratch.path());
        command.args(flags.split(' '));
        // On a busy machine, a race in its idle timers can hold a request up until they run out.
        command.args(["-idleTimeout=0", "-s3.idleTimeout=0"]);
        command.args(PORTS.iter().zip(self.port..).map(|(name, port)| format!("-{name}={port}")));
        let log = self.scratch.path().join("log");
        let output = File::create(&log).unwrap();
        let mut process =
            Process::spawn(command.stdout(output.try_clone().unwrap()).stderr(output));
        let endpoint = self.endpoint();
        wait_until("SeaweedFS takes objects", || {
            thread::sleep(Duration::from_millis(50));
            assert!(!process.has_ended(), "{}", fs::read_to_string(&log).unwrap());
            let _ = endpoint.ask("PUT", "", b"");
            endpoint.ask("PUT", "/ready", b"yes").is_ok_and(|(status, _)| status == 200)
        });
        self.process = Some(process);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        // No flag moves these.
        for (name, port) in PORTS.iter().zip(self.port..) {
            if let Some(service) = name.strip_suffix(".port.grpc") {
                let _ = fs::remove_file(format!("/tmp/seaweedfs-{service}-grpc-{port}.sock"));
            }
        }
    }
}

impl Endpoint {
    /// An unsigned request for a path in the bucket. Returns the answer's status and body.
    pub fn ask(&self, method: &str, path: &str, body: &[u8]) -> io::Result<(u16, Vec<u8>)> {
        let head = format!("{method} /{BUCKET}{path} HTTP/1.0\r\nhost: 127.0.0.1\r\n");
        let answer =
            exchange(self.port, &format!("{head}content-length: {}\r\n", body.len()), body)?;
        let end = answer.windows(4).position(|it| it == b"\r\n\r\n");
        let body = answer[end.ok_or(io::ErrorKind::UnexpectedEof)? + 4..].to_vec();
        Ok((String::from_utf8_lossy(&answer[9..12]).parse().unwrap(), body))
    }
}

/// Sends one request on a connection of its own. `head` lacks the empty line.
pub fn exchange(port: u16, head: &str, body: &[u8]) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(("127.0.0.1", port))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(&[head.as_bytes(), b"connection: close\r\n\r\n", body].concat())?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer)?;
    Ok(answer)
}

fn is_installed() -> bool {
    if PROGRAM.is_none() {
        skip("it needs SeaweedFS, which micromamba installs from conda-forge");
    }
    PROGRAM.is_some()
}

/// Below the ports that the kernel hands out, so that they stay free while the server is dead.
fn free_ports() -> u16 {
    let count = PORTS.len() as u16;
    let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
    let mut firsts = std::iter::repeat_with(|| rand::random_range(1200..3200) * count);
    firsts.find(|&first| (first..first + count).all(is_free)).unwrap()
}
