//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use libkv_client::Expiry;

/// Uses, inspects and repairs a libkv cache
#[derive(Debug, Parser)]
#[command(
    version,
    after_help = "Exit status: 0 for yes, 1 for no (not found, not sound), 2 for an error."
)]
pub struct Cli {
    /// The bookkeeper's folder [default: $KV_DIR, or wherever one is running]
    #[arg(long, global = true)]
    pub dir: Option<PathBuf>,

    /// The pool [default: $KV_POOL, or default]
    #[arg(long, global = true, value_parser = crate::pools::name)]
    pub pool: Option<String>,

    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    #[command(flatten)]
    Item(ItemCommand),
    /// Wait until all earlier writes are on the backup's disk
    Sync,
    /// Copy, check, salvage or set aside a backup
    #[command(subcommand)]
    Backup(crate::backup::BackupCommand),
    /// Print the statistics
    Stats {
        /// As one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Watch rates, hit ratio, memory, segments and the busiest clients
    Top,
    /// Show the most-read keys, and items and bytes by key prefix
    Hot(crate::hot::Hot),
    /// Show or change the bookkeeper's settings
    #[command(subcommand)]
    Config(crate::config::ConfigCommand),
    /// List, create or remove pools
    #[command(subcommand)]
    Pool(crate::pools::PoolCommand),
    /// Write every item to a portable file, with its flags and expiry
    Export(crate::transfer::Export),
    /// Load items from such a file, or from a running memcached
    Import(crate::transfer::Import),
    /// Show who is attached, in which mode, holding what
    Clients {
        /// As a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Verify every invariant of a heap, which may be in use
    Check {
        /// A heap file [default: the one in the bookkeeper's folder]
        file: Option<PathBuf>,
        /// Drop what is damaged, and keep all that is sound
        #[arg(long)]
        repair: bool,
    },
    /// Look for what keeps the cache from being safe and fast here
    Doctor,
    /// Stop the bookkeeper, and with --free give the cache's memory back
    Stop(crate::stop::Stop),
    /// Run a program that uses libmemcached, with direct calls in place of the socket
    Run(crate::run::Run),
}

#[derive(Debug, Subcommand)]
pub enum ItemCommand {
    /// Print a value: escaped on a terminal, and otherwise byte for byte
    Get {
        /// If no item has this key, it is read as kvctl keys prints one
        key: OsString,
        #[command(flatten)]
        spelling: Spelling,
    },
    /// Store a value
    Set {
        key: OsString,
        /// [default: standard input]
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Seconds to live, or 0 for no limit. More than 30 days' worth is a Unix time
        #[arg(long, default_value = "0", value_parser = expiry, allow_negative_numbers = true)]
        ttl: Expiry,
        /// 32 bits to store with the value
        #[arg(long, default_value_t = 0)]
        flags: u32,
        #[command(flatten)]
        spelling: Spelling,
    },
    /// Remove an item, or all whose keys have a prefix
    Delete {
        #[arg(required_unless_present = "prefix")]
        key: Option<OsString>,
        /// Remove every item whose key starts with this, and print how many went
        #[arg(long, conflicts_with = "key")]
        prefix: Option<OsString>,
        #[command(flatten)]
        spelling: Spelling,
    },
    /// Add to a number, and print the result
    Incr(Step),
    /// Subtract from a number, stopping at 0, and print the result
    Decr(Step),
    /// Give an item a new expiry
    Touch {
        key: OsString,
        /// As for set
        #[arg(value_parser = expiry, allow_negative_numbers = true)]
        ttl: Expiry,
        #[command(flatten)]
        spelling: Spelling,
    },
    /// Remove every item
    Flush {
        /// Seconds to wait first
        #[arg(default_value = "0", value_parser = expiry)]
        delay: Expiry,
    },
    /// List the keys, with unprintable bytes escaped
    Keys {
        /// Only those that start with this
        prefix: Option<OsString>,
        /// With each value's length, flags and expiry (a Unix time, or 0), separated by tabs
        #[arg(short, long)]
        long: bool,
        #[command(flatten)]
        spelling: Spelling,
    },
}

#[derive(Debug, Args)]
pub struct Step {
    pub key: OsString,
    #[arg(default_value_t = 1)]
    pub delta: u64,
    /// Store this if there is no item
    #[arg(long)]
    pub initial: Option<u64>,
    #[command(flatten)]
    pub spelling: Spelling,
}

#[derive(Clone, Copy, Debug, Args)]
pub struct Spelling {
    /// The key or prefix is escaped, as kvctl keys prints it
    #[arg(short, long)]
    pub escaped: bool,
}

fn expiry(text: &str) -> Result<Expiry, &'static str> {
    text.parse().map(Expiry::from_memcached).map_err(|_| "it must be a whole number of seconds")
}
