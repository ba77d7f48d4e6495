//! The flags for a pool's backup.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use kv_s3::Address;

use crate::paths::absolute;
use crate::pool::BackupSpec;

const ALL: usize = usize::MAX;

#[derive(Clone, Debug, Args)]
pub struct BackupOptions {
    /// Keep a log in this folder or s3://bucket/prefix, from which a lost heap is restored. Repeat it for replicas
    #[arg(long, value_name = "DIR")]
    backup: Vec<PathBuf>,

    /// When writes reach the backup's disk
    #[arg(long, value_name = "WHEN", default_value = "background")]
    sync: SyncPolicy,

    /// The most that the log may take, as a multiple of the heap's size
    #[arg(long, value_name = "N", default_value = "3", value_parser = ratio)]
    backup_ratio: f64,

    /// How many replicas must have a write before a sync returns: a number, or all
    #[arg(long, value_name = "N", default_value = "all", value_parser = quorum)]
    backup_quorum: usize,

    /// Never begin a log in an empty or missing folder, which may be a disk that is not mounted
    #[arg(long)]
    backup_must_exist: bool,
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
        // URLs are not left to clap, whose errors would repeat any credentials in them.
        let (urls, folders): (Vec<_>, Vec<_>) =
            self.backup.iter().partition(|it| kv_backup::is_s3_url(it));
        let prefixes = urls.into_iter().map(|url| Address::parse(url)).collect::<Result<_, _>>()?;
        ensure!(!syncs_always || !self.backup.is_empty(), "--sync always needs --backup DIR");
        ensure!(
            !syncs_always || !folders.is_empty(),
            "--sync always needs --backup DIR too, since writes never wait for S3"
        );
        if self.backup.is_empty() {
            return Ok(None);
        }
        let folders: Vec<_> = folders.into_iter().map(|path| absolute(path)).collect();
        let quorum = Some(self.backup_quorum).filter(|&quorum| quorum != ALL);
        let local = folders.len().max(1);
        ensure!(
            quorum.is_none_or(|quorum| quorum <= local),
            "--backup-quorum is {}, but only {local} of the replicas can confirm a sync",
            self.backup_quorum
        );
        let (ratio, must_exist) = (self.backup_ratio, self.backup_must_exist);
        Ok(Some(BackupSpec { folders, prefixes, ratio, syncs_always, quorum, must_exist }))
    }
}

fn ratio(text: &str) -> Result<f64, &'static str> {
    match text.parse() {
        Ok(ratio) if (1.5..=100.0).contains(&ratio) => Ok(ratio),
        _ => Err("write a number from 1.5 to 100"),
    }
}

fn quorum(text: &str) -> Result<usize, &'static str> {
    match (text, text.parse()) {
        ("all", _) => Ok(ALL),
        (_, Ok(count @ 1..ALL)) => Ok(count),
        _ => Err("write a number from 1 up, or all"),
    }
}
