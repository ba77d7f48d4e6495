//! `kvctl backup`. The work is done in `kv_backup::tools`, and put into words here.

mod progress;
mod replicas;
mod salvage;
mod set_aside;
mod snapshot;
pub mod status;
mod verify;

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use clap::builder::{PathBufValueParser, TypedValueParser};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::Verdict;
use crate::heap::Target;

#[derive(Debug, Subcommand)]
pub enum BackupCommand {
    /// Write a restorable copy of a running pool to a new folder
    ///
    /// The copy has every write that was acknowledged before the command began. It is taken from the
    /// pool's backup, or from the heap if there is no local one. kv-bookkeeper --backup DIR restores
    /// from it.
    Snapshot(snapshot::Snapshot),
    /// Check every frame of a backup or a snapshot, and change nothing
    ///
    /// It needs no bookkeeper, and may run beside one.
    #[command(after_help = "Exit status: 0 if it is sound, 1 if it is not, 2 for an error.")]
    Verify {
        /// A backup's folder
        // `--dir` has the id `dir`.
        #[arg(value_name = "DIR", value_parser = local_path())]
        folder: PathBuf,
    },
    /// Copy all that is sound in a damaged backup to a new folder, and say what is lost
    ///
    /// An item that is older than the damage is doubtful: a lost entry may have deleted or replaced
    /// it. Such items are kept unless you say otherwise.
    #[command(
        after_help = "Exit status: 0 if nothing is lost, 1 if TO has only a part, 2 if TO was not written."
    )]
    Salvage(salvage::Salvage),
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
    // All segments of a log are open at once, and there may be thousands.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    let out = &mut Unheeded(out);
    match command {
        BackupCommand::Snapshot(command) => snapshot::run(target, &command, out),
        BackupCommand::Verify { folder } => verify::run(&folder, out),
        BackupCommand::Salvage(command) => salvage::run(&command, &target.pool, out),
        BackupCommand::Status { json } => status::run(target, json, out),
        BackupCommand::SetAside { path } => set_aside::run(&path, out),
    }
}

/// Output whose reader may leave early, as `head` does. The exit status must still be the verdict.
struct Unheeded<W>(W);

impl<W: Write> Write for Unheeded<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.0.write(bytes) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(bytes.len()),
            result => result,
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

fn local_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| {
        if kv_backup::is_s3_url(&path) {
            return Err("kvctl works on local folders only, and only the bookkeeper speaks S3");
        }
        Ok(path)
    })
}
