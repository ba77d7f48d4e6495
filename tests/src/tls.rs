//! Certificates, and a TLS client, both from the `openssl` command.

use std::ops::{Deref, DerefMut};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use crate::wire::{Wire, free_port};
use crate::{Daemon, Process};

pub const EC_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";

/// A folder in which each `NAME` has `NAME.crt` and `NAME.key`. At first it has the authority `ca`,
/// and `server` and `client`, for which that vouches.
pub struct Certificates(PathBuf);

impl Certificates {
    /// In the daemon's scratch folder.
    pub fn beside(daemon: &Daemon) -> Self {
        let certificates = Self(daemon.path(""));
        certificates.self_sign("ca", EC_KEY);
        certificates.issue("server", "ca");
        certificates.issue("client", "ca");
        certificates
    }

    /// For 127.0.0.1. It is marked as an authority's.
    pub fn self_sign(&self, name: &str, key: &str) {
        self.run(&format!("openssl {} {key}", request(name)));
    }

    pub fn issue(&self, name: &str, issuer: &str) {
        let flags =
            format!("-CA {issuer}.crt -CAkey {issuer}.key -addext basicConstraints=CA:FALSE");
        self.self_sign(name, &format!("{EC_KEY} {flags}"));
    }

    pub fn self_sign_expired(&self, name: &str, flags: &str) {
        self.run(&format!("faketime 2001-01-01 openssl {} {EC_KEY} {flags}", request(name)));
    }

    /// Runs a shell command in the folder.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        Process::run(Command::new("sh").args(["-ec", script]).current_dir(&self.0)).success()
    }

    /// Puts the folder in the place of each `@/`.
    pub fn fill_in(&self, text: &str) -> String {
        text.replace("@/", self.0.to_str().unwrap())
    }

    /// It trusts `ca`, unless the flags name another `-CAfile`.
    pub fn connect(&self, port: u16, flags: &str) -> TlsWire {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let mut command = Command::new("openssl");
        command.args(["s_client", "-quiet", "-verify_return_error", "-verify_ip", "127.0.0.1"]);
        command.args(["-CAfile", "ca.crt", "-connect", &format!("127.0.0.1:{port}")]);
        command.args(flags.split_whitespace()).current_dir(&self.0).stderr(Stdio::null());
        command.stdin(OwnedFd::from(theirs.try_clone().unwrap())).stdout(OwnedFd::from(theirs));
        TlsWire { wire: Wire::over(ours), _client: Process::spawn(&mut command) }
    }

    /// Whether a client with these flags is served.
    pub fn admits(&self, port: u16, flags: &str) -> bool {
        let reply = self.connect(port, flags).ask("mn");
        assert!(matches!(&*reply, "MN" | ""), "{reply}");
        reply == "MN"
    }
}

fn request(name: &str) -> String {
    format!(
        "req -x509 -nodes -subj /CN={name} -addext subjectAltName=IP:127.0.0.1 \
         -keyout {name}.key -out {name}.crt"
    )
}

/// The flags with which a client shows the certificate `name`.
pub fn showing(name: &str) -> String {
    format!("-cert {name}.crt -key {name}.key")
}

pub struct TlsWire {
    wire: Wire,
    _client: Process,
}

impl Deref for TlsWire {
    type Target = Wire;

    fn deref(&self) -> &Wire {
        &self.wire
    }
}

impl DerefMut for TlsWire {
    fn deref_mut(&mut self) -> &mut Wire {
        &mut self.wire
    }
}

/// A bookkeeper with certificates, the file `users` with `app:sesame`, and a free port.
pub struct Secured {
    pub daemon: Daemon,
    pub certificates: Certificates,
    pub port: u16,
}

impl Secured {
    pub const TLS: &str = "-Z -o ssl_chain_cert=@/server.crt,ssl_key=@/server.key";

    /// Not started yet.
    pub fn new() -> Self {
        let daemon = Daemon::new("");
        std::fs::write(daemon.path("users"), "app:sesame\n").unwrap();
        Self { certificates: Certificates::beside(&daemon), port: free_port(), daemon }
    }

    /// It also gets the port and a unix socket. `TLS` stands for [`Secured::TLS`].
    pub fn configure(&mut self, flags: &str) {
        let flags =
            format!("-m16 -p {} -s @/socket {}", self.port, flags.replace("TLS", Self::TLS));
        self.daemon.flags = self.certificates.fill_in(&flags);
    }

    #[track_caller]
    pub fn restart(&mut self, flags: &str) {
        self.configure(flags);
        self.daemon.revive();
    }

    #[track_caller]
    pub fn start(flags: &str) -> Self {
        let mut secured = Self::new();
        secured.restart(flags);
        secured
    }

    pub fn connect(&self, flags: &str) -> TlsWire {
        self.certificates.connect(self.port, flags)
    }

    pub fn admits(&self, flags: &str) -> bool {
        self.certificates.admits(self.port, flags)
    }
}

impl Default for Secured {
    fn default() -> Self {
        Self::new()
    }
}
