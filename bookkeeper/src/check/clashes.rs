//! Finding the settings that ask for the same address or the same path.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use kv_control::Folder;
use socket2::{Domain, Socket, Type};

use crate::config::{Configuration, PoolConfig, in_pool};
use crate::paths::{absolute, resolve};
use crate::slow_disk;

/// Where a TCP socket listens.
#[derive(Clone, Copy)]
pub struct Endpoint {
    pub address: SocketAddr,
    /// Whether `[::]` leaves IPv4 to others.
    pub is_v6_only: bool,
}

impl Endpoint {
    pub fn of_server(address: SocketAddr) -> Self {
        Self { address, is_v6_only: true }
    }

    /// The metrics socket follows the host's default.
    pub fn of_metrics(address: SocketAddr) -> Self {
        let default = || Socket::new(Domain::IPV6, Type::STREAM, None)?.only_v6();
        Self { address, is_v6_only: address.is_ipv4() || default().unwrap_or(true) }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        let port = self.address.port();
        port != 0 && port == other.address.port() && (self.covers(other) || other.covers(self))
    }

    fn covers(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|it| it.address.ip().to_canonical());
        if ours.is_unspecified() {
            return ours.is_ipv4() == theirs.is_ipv4() || ours.is_ipv6() && !self.is_v6_only;
        }
        ours == theirs && self.interface() == other.interface()
    }

    /// Zero, but for a link-local address.
    fn interface(&self) -> u32 {
        match self.address {
            SocketAddr::V4(_) => 0,
            SocketAddr::V6(address) => address.scope_id(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    File,
    Folder,
    /// A folder whose disk may hang.
    Backup,
}

/// What has been asked for so far, and by whom.
#[derive(Default)]
struct Claims {
    endpoints: Vec<(Endpoint, String)>,
    paths: Vec<(PathBuf, Kind, String)>,
    prefixes: Vec<(kv_s3::Address, String)>,
}

pub fn ensure_no_clashes(configuration: &Configuration, folder: &Folder) -> Result<()> {
    let (options, pool_configs) =
        (configuration.top.options()?, configuration.pool_configs(folder, None)?);
    let mut claims = Claims::default();
    claims.add_path(folder.path(), Kind::Folder, "the bookkeeper, as its --dir")?;
    claims.add_path(&folder.socket(), Kind::File, "the bookkeeper, as its control socket")?;
    claims.add_path(
        &crate::locked_folder::secret_path(folder),
        Kind::File,
        "the bookkeeper, as its secret",
    )?;
    for PoolConfig { spec, .. } in &pool_configs {
        claims.add_path(&spec.path, Kind::File, &format!("pool {}, as its heap", spec.name))?;
    }
    if let Some(path) = &options.process.pidfile {
        claims.add_path(path, Kind::File, "the bookkeeper, as its pid file")?;
    }
    if let Some(address) = options.metrics {
        claims.add_endpoint(Endpoint::of_metrics(address), "--metrics")?;
    }
    for pool_config in &pool_configs {
        in_pool(folder, &pool_config.spec.name, claims.add_pool(pool_config))?;
    }
    Ok(())
}

impl Claims {
    fn add_pool(&mut self, PoolConfig { spec, server, .. }: &PoolConfig) -> Result<()> {
        let pool = format!("pool {}", spec.name);
        for listen in server.addresses()? {
            self.add_endpoint(Endpoint::of_server(listen.address), &pool)?;
        }
        if let Some(path) = &server.unix_socket {
            self.add_path(path, Kind::File, &format!("{pool}, as its unix socket"))?;
        }
        for path in spec.backup.iter().flat_map(|backup| &backup.folders) {
            self.add_path(path, Kind::Backup, &format!("{pool}, as its backup"))?;
        }
        for address in spec.backup.iter().flat_map(|backup| &backup.prefixes) {
            if let Some((_, user)) = self.prefixes.iter().find(|(other, _)| other == address) {
                bail!("{:?} is in use by {user}, as its backup; choose another", address.to_path());
            }
            self.prefixes.push((address.clone(), pool.clone()));
        }
        if let Some(path) = spec.slow_path() {
            self.add_path(&path, Kind::File, &format!("{pool}, as its slow tier"))?;
        }
        Ok(())
    }

    fn add_endpoint(&mut self, endpoint: Endpoint, user: &str) -> Result<()> {
        for (other, other_user) in &self.endpoints {
            if other.overlaps(&endpoint) {
                bail!(
                    "cannot listen on {}: that port is in use by {other_user}, on {}; change -p, -l or --metrics",
                    endpoint.address,
                    other.address
                );
            }
        }
        self.endpoints.push((endpoint, user.into()));
        Ok(())
    }

    fn add_path(&mut self, path: &Path, kind: Kind, user: &str) -> Result<()> {
        // A link may stand for a folder, but is never followed to a file.
        let resolved = match (kind, path.parent(), path.file_name()) {
            (Kind::File, Some(parent), Some(name)) => resolve(parent).join(name),
            (Kind::Backup, ..) => slow_disk::ask(path, resolve).unwrap_or_else(|| absolute(path)),
            _ => resolve(path),
        };
        for (other, other_kind, other_user) in &self.paths {
            if *other == resolved {
                bail!("{path:?} is in use by {other_user}; choose another");
            }
            let is_below_a_file = *other_kind == Kind::File && resolved.starts_with(other);
            let is_file_above = kind == Kind::File && other.starts_with(&resolved);
            if is_below_a_file || is_file_above {
                bail!(
                    "{path:?} cannot exist along with {other:?}, which is in use by {other_user}; choose another"
                );
            }
        }
        self.paths.push((resolved, kind, user.into()));
        Ok(())
    }
}
