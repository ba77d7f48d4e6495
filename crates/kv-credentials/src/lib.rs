//! Certificates, keys and passwords, read from the files that memcached's users have.
//!
//! An error names the file and the line, and never quotes from it.

#![forbid(unsafe_code)]

mod file;
mod passwords;
mod pem;
mod sasl;
mod sasldb;
mod tls;
mod trust;

pub use passwords::{Account, Passwords, accounts};
pub use pem::{Identity, read_certificates};
pub use sasl::find_sasl_database;
pub use tls::{ClientCertificate, ServerTls, client_config};
