//! `kvctl backup`. The work is done in `kv_backup::tools`, and put into words here.

mod set_aside;
pub mod status;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::Verdict;
use crate::heap::Target;

#[derive(Debug, Subcommand)]
pub enum BackupCommand {
    /// Show how each replica is. It fails if any has failed or is incomplete
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Move a backup or a heap out of the bookkeeper's way, and delete nothing
    ///
    /// The files go into a new subfolder, set-aside-TIME. Without its backup, the next start writes
    /// a new one from the heap. Without its heap, the next start restores from the backup.
    SetAside {
        /// A backup's folder, or a heap file
        #[arg(value_parser = local_path())]
        path: PathBuf,
    },
}

pub fn run(target: &Target, command: BackupCommand, out: &mut impl Write) -> Result<Verdict> {
    match command {
        BackupCommand::Status { json } => status::run(target, json, out),
        BackupCommand::SetAside { path } => set_aside::run(&path, out),
    }
}

fn is_remote(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().get(..5).is_some_and(|it| it.eq_ignore_ascii_case(b"s3://"))
}

fn local_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| {
        if is_remote(&path) {
            return Err("kvctl works on local folders only, and only the bookkeeper speaks S3");
        }
        Ok(path)
    })
}

/// For a command that the user may paste into a shell.
fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    if text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte)) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
