//! Running a program with the drop-in libmemcached.

use std::env::var_os;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;

use crate::Verdict;

const PRELOAD: &str = "libkv-preload.so";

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

/// Without /proc, we look for our own name as the shell did.
fn own_path() -> Option<PathBuf> {
    if let Ok(path) = std::env::current_exe() {
        return Some(path);
    }
    let name = std::env::args_os().next()?;
    if name.as_bytes().contains(&b'/') {
        return Path::new(&name).canonicalize().ok();
    }
    std::env::split_paths(&var_os("PATH")?)
        .find_map(|folder| folder.join(&name).canonicalize().ok())
}

/// Where it is in a build folder, and once installed.
fn drop_in_folder() -> Result<PathBuf> {
    let program = own_path().context("cannot tell where kvctl is; start it by its full path")?;
    let mut folders =
        ["compat", "../lib/libkv/compat"].into_iter().map(|place| program.with_file_name(place));
    let found = folders.find(|folder| folder.join("libmemcached.so.11").exists());
    let found = found.with_context(|| {
        format!("the drop-in is not installed beside {program:?}; run make, or make install")
    })?;
    Ok(found.canonicalize()?)
}

/// A list with colons. An empty entry would stand for the working folder.
fn joined(parts: [Option<OsString>; 2]) -> OsString {
    let parts: Vec<_> = parts.into_iter().flatten().filter(|part| !part.is_empty()).collect();
    parts.join(OsStr::new(":"))
}

/// Adds the library that deals with private copies of libmemcached, such as that of pip's pylibmc.
fn add_preload(command: &mut Command, folder: &Path) {
    let path = folder.join(PRELOAD);
    if !path.exists() {
        eprintln!("kvctl: {path:?} is missing, so a private libmemcached goes unnoticed; run make");
        return;
    }
    // The loader splits this list at spaces too. It looks for a bare name in LD_LIBRARY_PATH.
    let has_space = path.as_os_str().as_bytes().contains(&b' ');
    let name = if has_space { PRELOAD.into() } else { path.into_os_string() };
    command.env("LD_PRELOAD", joined([var_os("LD_PRELOAD"), Some(name)]));
    // AddressSanitizer would refuse to start behind a preloaded library.
    let tolerance = Some("verify_asan_link_order=0".into());
    command.env("ASAN_OPTIONS", joined([tolerance, var_os("ASAN_OPTIONS")]));
}

pub fn run(run: &Run, dir: Option<&Path>) -> Result<Verdict> {
    let folder = drop_in_folder()?;
    let mut command = Command::new(&run.command[0]);
    command.args(&run.command[1..]);
    let ours = std::env::join_paths([&folder])?;
    command.env("LD_LIBRARY_PATH", joined([Some(ours), var_os("LD_LIBRARY_PATH")]));
    if run.direct.as_deref() != Some("off") {
        add_preload(&mut command, &folder);
    }
    command.envs(dir.map(std::path::absolute).transpose()?.map(|dir| ("KV_DIR", dir)));
    command.envs(run.direct.as_ref().map(|mode| ("KV_DIRECT", mode)));
    command.envs(run.explain.then_some(("KV_EXPLAIN", "1")));
    Err(command.exec()).with_context(|| format!("cannot run {:?}", run.command[0]))
}
