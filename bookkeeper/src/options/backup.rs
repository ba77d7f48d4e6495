//! The flags for a pool's backup.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};

use crate::paths::absolute;
use crate::pool::BackupSpec;

#[derive(Clone, Debug, Args)]
pub struct BackupOptions {
    /// Keep a log in this folder, from which a lost heap is restored. Repeat it for replicas
    #[arg(long, value_name = "DIR")]
    backup: Vec<PathBuf>,

    /// When writes reach the backup's disk
    #[arg(long, value_name = "WHEN", default_value = "background")]
    sync: SyncPolicy,

    /// The most that the log may take, as a multiple of the heap's size
    #[arg(long, value_name = "N", default_value = "3", value_parser = ratio)]
    backup_ratio: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum SyncPolicy {
    /// A power cut loses at most one second of them
    #[value(alias = "everysec")]
    Background,
    /// Before they return
    Always,
}

impl BackupOptions {
    pub fn spec(&self) -> Result<Option<BackupSpec>> {
        let syncs_always = self.sync == SyncPolicy::Always;
        ensure!(!syncs_always || !self.backup.is_empty(), "--sync always needs --backup DIR");
        if self.backup.is_empty() {
            return Ok(None);
        }
        let folders = self.backup.iter().map(|path| absolute(path)).collect();
        Ok(Some(BackupSpec { folders, ratio: self.backup_ratio, syncs_always }))
    }
}

fn ratio(text: &str) -> Result<f64, &'static str> {
    match text.parse() {
        Ok(ratio) if (1.5..=100.0).contains(&ratio) => Ok(ratio),
        _ => Err("write a number from 1.5 to 100"),
    }
}
