//! memcached's flags for TLS and passwords. Its `-o ssl_*` options are flags of their own here.

use std::path::PathBuf;

use clap::{Args, value_parser};
use kv_credentials::ClientCertificate;

#[derive(Clone, Debug, PartialEq, Args)]
pub struct SecurityOptions {
    /// Serve only clients that log in as a user:password in this file
    #[arg(short = 'Y', long, value_name = "FILE")]
    pub auth_file: Option<PathBuf>,

    /// Let binary clients log in by SASL PLAIN, as a user of -Y, or else of memcached's SASL database
    #[arg(short = 'S', long)]
    pub enable_sasl: bool,

    #[command(flatten)]
    pub tls: TlsOptions,
}

#[derive(Clone, Debug, PartialEq, Args)]
pub struct TlsOptions {
    /// Speak TLS on every TCP address that has no notls: in front
    #[arg(short = 'Z', long)]
    pub enable_ssl: bool,

    /// The server's certificate, followed by those of its issuers
    #[arg(long, value_name = "FILE")]
    pub ssl_chain_cert: Option<PathBuf>,

    /// The server's private key [default: in the file of its certificate]
    #[arg(long, value_name = "FILE")]
    pub ssl_key: Option<PathBuf>,

    /// The certificates of the authorities that vouch for clients
    #[arg(long, value_name = "FILE")]
    pub ssl_ca_cert: Option<PathBuf>,

    /// Clients' certificates are 0: not asked for, 1: checked if there is one, 2 or 3: required
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u8).range(0..=3))]
    pub ssl_verify_mode: u8,

    /// The oldest version of TLS to accept, 2 or tlsv1.2, or 3 or tlsv1.3
    #[arg(long, value_name = "VERSION", default_value = "2", value_parser = minor_version)]
    pub ssl_min_version: u8,

    /// Let clients resume their TLS sessions
    #[arg(long)]
    pub ssl_session_cache: bool,
}

impl TlsOptions {
    pub fn client_certificate(&self) -> ClientCertificate {
        match self.ssl_verify_mode {
            0 => ClientCertificate::NotAsked,
            1 => ClientCertificate::Optional,
            _ => ClientCertificate::Required,
        }
    }

    /// Whether anything is set that would protect nobody without `-Z`.
    pub fn is_configured(&self) -> bool {
        [&self.ssl_chain_cert, &self.ssl_key, &self.ssl_ca_cert].iter().any(|path| path.is_some())
            || self.ssl_verify_mode > 0
            || self.ssl_min_version > 2
    }
}

fn minor_version(text: &str) -> Result<u8, &'static str> {
    match text.to_lowercase().trim_start_matches("tlsv") {
        "0" | "1.0" => Ok(0),
        "1" | "1.1" => Ok(1),
        "2" | "1.2" => Ok(2),
        "3" | "1.3" => Ok(3),
        _ => Err("write 2 for TLS 1.2, or 3 for TLS 1.3"),
    }
}
