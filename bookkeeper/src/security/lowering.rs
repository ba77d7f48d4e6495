//! Finding the pools that a change of settings opens to more clients.

use std::fmt;

use anyhow::Result;
use kv_control::{DEFAULT_POOL, Folder};
use kv_credentials::ClientCertificate;

use crate::config::Configuration;

pub struct Lowering {
    pub pool: String,
    /// What its clients needed before, and need no more.
    dropped: Vec<&'static str>,
}

impl fmt::Display for Lowering {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "pool {} no longer asks for {}", self.pool, self.dropped.join(" or "))
    }
}

pub fn lowerings(
    old: &Configuration,
    new: &Configuration,
    folder: &Folder,
) -> Result<Vec<Lowering>> {
    let mut lowerings = Vec::new();
    let kept = old.named_pools().filter(|pool| new.has_named_pool(pool));
    for pool in [DEFAULT_POOL].into_iter().chain(kept) {
        let (mut dropped, left) = (demands(old, pool, folder)?, demands(new, pool, folder)?);
        dropped.retain(|demand| !left.contains(demand));
        if !dropped.is_empty() {
            lowerings.push(Lowering { pool: pool.into(), dropped });
        }
    }
    Ok(lowerings)
}

/// The prefixes of `-l` play no part, since only a restart changes them.
fn demands(
    configuration: &Configuration,
    pool: &str,
    folder: &Folder,
) -> Result<Vec<&'static str>> {
    let security = configuration.pool_config(pool, folder, None)?.server.security;
    let all = [
        ("TLS", security.tls.enable_ssl),
        ("a certificate", security.tls.client_certificate() == ClientCertificate::Required),
        ("a password", security.enable_sasl || security.auth_file.is_some()),
    ];
    Ok(all.into_iter().filter_map(|(demand, is_made)| is_made.then_some(demand)).collect())
}
