//! The command line.

mod access;
mod backup;
mod memcached;
mod parse;
mod security;
mod server;
mod share;
mod tier;

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{ArgAction, Parser};
use kv_control::Folder;
use kv_store::Settings;

pub use access::{AccessOptions, ProtectionPolicy};
pub use security::{SecurityOptions, TlsOptions};
pub use server::{Encryption, ListenAddress, ProtocolChoice, ServerOptions};

use crate::paths;
use crate::pool::{PoolSpec, Sharing};
use crate::process::ProcessOptions;
use backup::BackupOptions;
use memcached::MemcachedOptions;
use parse::{heap_size, metrics_address, value_size};
use share::ShareOptions;
use tier::TierOptions;

/// Keeps a cache that the processes of this host share by function calls
#[derive(Debug, Parser)]
#[command(version, args_override_self = true)]
pub struct Options {
    /// A TOML file that sets long flags, such as memory-limit = "1GiB", or a memcached.conf. Flags given here win
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Only check that a start, or a restart of the running bookkeeper, would succeed
    #[arg(long)]
    pub check: bool,

    /// The folder for the heap and the control socket [default: $KV_DIR, or /dev/shm/libkv-UID]
    #[arg(long)]
    pub dir: Option<PathBuf>,

    /// The MiB that all pools share, index included [default: an existing heap's size, or 64; all memory with --elastic]
    #[arg(short = 'm', long, value_name = "MIB", value_parser = heap_size)]
    pub memory_limit: Option<usize>,

    /// Refuse writes when the heap is full, instead of evicting
    #[arg(short = 'M', long)]
    pub disable_evictions: bool,

    /// The largest value, up to half the heap and 1g
    #[arg(short = 'I', long, value_name = "SIZE", default_value = "1m", value_parser = value_size)]
    pub max_item_size: usize,

    /// How many threads may clean at once [default: one for every two CPUs, up to 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=16))]
    cleaners: Option<u8>,

    /// Serve Prometheus metrics on this port, on loopback unless a host is given
    #[arg(long, value_name = "[HOST:]PORT", value_parser = metrics_address)]
    pub metrics: Option<SocketAddr>,

    /// Log every client that attaches
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,

    #[command(flatten, next_help_heading = "Access (the daemon's own user and root need no flag)")]
    pub access: AccessOptions,

    #[command(flatten, next_help_heading = "Sharing memory")]
    pub share: ShareOptions,

    #[command(flatten, next_help_heading = "A second tier")]
    tier: TierOptions,

    #[command(flatten, next_help_heading = "Durability")]
    backup: BackupOptions,

    #[command(flatten, next_help_heading = "memcached's protocol")]
    pub server: ServerOptions,

    #[command(flatten)]
    pub memcached: MemcachedOptions,

    #[command(flatten, next_help_heading = "Process")]
    pub process: ProcessOptions,

    /// What was accepted, but has no effect.
    #[arg(skip)]
    pub notices: Vec<String>,
}

impl Options {
    /// The folder that `--dir` or `KV_DIR` names.
    pub fn named_folder(&self) -> Option<Folder> {
        match &self.dir {
            Some(path) => Some(Folder::at(&paths::absolute(path))),
            None => Folder::from_environment(),
        }
    }

    /// Ask before the user changes, since the default depends on who starts us.
    pub fn folder(&self) -> Folder {
        let default = if self.process.new_user().is_some() { Folder::system } else { Folder::own };
        self.named_folder().unwrap_or_else(default)
    }

    /// `total` is what all pools may have together, if that is known.
    pub fn spec(
        &self,
        folder: &Folder,
        name: &str,
        total: Option<usize>,
        sharing: Sharing,
    ) -> anyhow::Result<PoolSpec> {
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        Ok(PoolSpec {
            name: name.into(),
            path: folder.heap(name),
            heap_bytes: self.share.max_memory.or(total),
            sharing,
            min_bytes: self.share.min_memory,
            weight: self.share.weight,
            slow: self.tier.slow()?,
            placement: self.tier.placement()?,
            write_backs: self.tier.write_backs,
            settings: Settings {
                max_value_bytes: self.max_item_size,
                evict: !self.disable_evictions,
                time_misses: sharing != Sharing::Alone,
            },
            cleaners: self.cleaners.map_or((cpus / 2).clamp(1, 8), usize::from),
            backup: self.backup.spec()?,
        })
    }
}
