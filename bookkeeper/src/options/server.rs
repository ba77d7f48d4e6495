//! memcached's flags for its sockets and protocols.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum, value_parser};
use kv_protocol::{Protocol, Rules};

use super::security::SecurityOptions;
use crate::size::{self, MIB};

const MEMCACHED_PORT: u16 = 11211;

#[derive(Clone, Debug, PartialEq, Args)]
pub struct ServerOptions {
    /// Serve memcached's protocol on this TCP port [default: none, or 11211 with -l]
    #[arg(short, long)]
    pub port: Option<u16>,

    /// The addresses for -p, each with an optional port of its own, and notls:, btls: or mtls: in front [default: loopback]
    #[arg(short, long, value_name = "ADDRESS", value_delimiter = ',')]
    pub listen: Vec<String>,

    /// Serve memcached's protocol on this unix socket
    #[arg(short = 's', long, value_name = "PATH")]
    pub unix_socket: Option<PathBuf>,

    /// The unix socket's permissions, in octal
    #[arg(short = 'a', long, value_name = "MODE", default_value = "700", value_parser = octal)]
    pub unix_mask: u32,

    /// The most connections at once
    #[arg(short, long, value_name = "N", default_value_t = 1024, value_parser = value_parser!(u32).range(1..))]
    pub conn_limit: u32,

    /// How many threads serve connections [default: one for each CPU, up to 4]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,

    /// How many connections may wait to be accepted
    #[arg(short = 'b', long, value_name = "N", default_value_t = 1024, value_parser = value_parser!(i32).range(1..))]
    pub listen_backlog: i32,

    /// How many requests of one connection are served before others get a turn
    #[arg(short = 'R', long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u32).range(1..))]
    pub max_reqs_per_event: u32,

    /// Close connections after this many idle seconds, or never if 0
    #[arg(long, value_name = "SECONDS", default_value_t = 0)]
    pub idle_timeout: u32,

    /// MiB for half-received requests and unread replies, or 0 for a quarter of the heap and at least 64
    #[arg(long, value_name = "MIB", default_value = "0", value_parser = |text: &str| size::parse(text, MIB))]
    pub read_buf_mem_limit: usize,

    /// The protocol that clients must speak
    #[arg(short = 'B', long, default_value = "auto")]
    pub protocol: ProtocolChoice,

    /// Give socket clients no cas tokens
    #[arg(short = 'C', long)]
    pub disable_cas: bool,

    /// Refuse flush_all from socket clients
    #[arg(short = 'F', long)]
    pub disable_flush_all: bool,

    /// Refuse to list keys to socket clients
    #[arg(short = 'X', long)]
    pub disable_dumping: bool,

    /// Obey the shutdown command
    #[arg(short = 'A', long)]
    pub enable_shutdown: bool,

    #[command(
        flatten,
        next_help_heading = "TLS and passwords (-o ssl_key=FILE is --ssl-key FILE)"
    )]
    pub security: SecurityOptions,
}

/// Whether a listener speaks TLS, from the strictest choice to the laxest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Encryption {
    /// Clients need a certificate.
    Mutual,
    /// As `-Z` and `ssl_verify_mode` say.
    AsConfigured,
    /// Clients are not asked for a certificate.
    Basic,
    None,
}

impl Encryption {
    /// Takes the prefix off an address of `-l`.
    pub fn split(text: &str) -> (Self, &str) {
        match text.split_once(':') {
            Some(("notls", rest)) => (Self::None, rest),
            Some(("btls", rest)) => (Self::Basic, rest),
            Some(("mtls", rest)) => (Self::Mutual, rest),
            _ => (Self::AsConfigured, text),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum ProtocolChoice {
    Auto,
    Ascii,
    Binary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListenAddress {
    pub address: SocketAddr,
    pub encryption: Encryption,
    /// Whether it may be left out, as on a host without IPv6.
    pub is_optional: bool,
}

impl ServerOptions {
    /// None unless `-p` or `-l` asks for some.
    pub fn addresses(&self) -> Result<Vec<ListenAddress>> {
        let mut hosts: Vec<(Encryption, Vec<SocketAddr>)> = Vec::new();
        if let Some(port) = self.port
            && self.listen.is_empty()
        {
            let both = vec![(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()];
            hosts.push((Encryption::AsConfigured, both));
        }
        for text in &self.listen {
            let (encryption, host) = Encryption::split(text);
            let found = resolve(host, self.port.unwrap_or(MEMCACHED_PORT))
                .with_context(|| format!("-l {text:?} is no address; write HOST or HOST:PORT"))?;
            hosts.push((encryption, found));
        }
        let mut all = Vec::new();
        for (encryption, host) in hosts {
            let has_ipv4 = host.iter().any(SocketAddr::is_ipv4);
            for address in host.into_iter().filter(|address| address.port() != 0) {
                let is_optional = has_ipv4 && address.is_ipv6();
                all.push(ListenAddress { address, encryption, is_optional });
            }
        }
        // Of an address that is given twice, the stricter choice stays.
        all.sort();
        all.dedup_by_key(|it| it.address);
        Ok(all)
    }

    pub fn rules(&self) -> Rules {
        Rules {
            protocol: match self.protocol {
                ProtocolChoice::Auto => None,
                ProtocolChoice::Ascii => Some(Protocol::Text),
                ProtocolChoice::Binary => Some(Protocol::Binary),
            },
            cas: !self.disable_cas,
            flush: !self.disable_flush_all,
            dump: !self.disable_dumping,
            shutdown: self.enable_shutdown,
        }
    }

    pub fn threads(&self) -> usize {
        let cpus = || std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(4));
        self.threads.map_or_else(cpus, usize::from)
    }
}

fn resolve(text: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    Ok(match text.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => vec![(ip, port).into()],
        Err(_) if text.contains(':') => text.to_socket_addrs()?.collect(),
        Err(_) => (text, port).to_socket_addrs()?.collect(),
    })
}

fn octal(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or("write it in octal, such as 660")
}
