//! Running a program with the drop-in libmemcached.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;

use crate::Verdict;

#[derive(Debug, Args)]
pub struct Run {
    /// require: a bookkeeper whose heap cannot be attached is an error. strict: network behaviours are too
    #[arg(long, value_name = "MODE", value_parser = ["off", "prefer", "require", "strict"])]
    direct: Option<String>,
    /// Say on standard error which way each server is reached, and why
    #[arg(long)]
    explain: bool,
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// Where it is in a build folder, and once installed.
fn drop_in_folder() -> Result<PathBuf> {
    let program = std::env::current_exe()?;
    let mut folders =
        ["compat", "../lib/libkv/compat"].into_iter().map(|place| program.with_file_name(place));
    let found = folders.find(|folder| folder.join("libmemcached.so.11").exists());
    let found = found.with_context(|| {
        format!("the drop-in is not installed beside {program:?}; run make, or make install")
    })?;
    Ok(found.canonicalize()?)
}

pub fn run(run: &Run, dir: Option<&Path>) -> Result<Verdict> {
    let earlier = std::env::var_os("LD_LIBRARY_PATH").filter(|path| !path.is_empty());
    let folders =
        [drop_in_folder()?].into_iter().chain(earlier.iter().flat_map(std::env::split_paths));
    let mut command = Command::new(&run.command[0]);
    command.args(&run.command[1..]).env("LD_LIBRARY_PATH", std::env::join_paths(folders)?);
    command.envs(dir.map(std::path::absolute).transpose()?.map(|dir| ("KV_DIR", dir)));
    command.envs(run.direct.as_ref().map(|mode| ("KV_DIRECT", mode)));
    command.envs(run.explain.then_some(("KV_EXPLAIN", "1")));
    Err(command.exec()).with_context(|| format!("cannot run {:?}", run.command[0]))
}
