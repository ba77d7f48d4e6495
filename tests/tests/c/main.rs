//! The C API, and the drop-in libmemcached.

mod api;
mod archive;
mod bindings;
mod differential;
mod drop_in_hosts;
mod hosts;
mod other_copies;
mod routing;
mod sasl;
mod standalone;

use std::path::Path;
use std::process::Command;

use kv_tests::{Daemon, Process, c, program};

const SYSTEM_LIBRARY: &str = "/usr/lib/x86_64-linux-gnu/libmemcached.so.11";

/// Programs are built here, since /dev/shm may forbid running them.
fn build_dir() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn compile_library(source: &str, output: &Path, libraries: &[&Path]) {
    let mut cc = Command::new("cc");
    cc.args(["-shared", "-fPIC", "-include", "stdio.h", "-xc", "-", "-xnone"]).args(libraries);
    Process::run_with(cc.arg("-o").arg(output), source.as_bytes()).success();
}

fn with_drop_in(daemon: &Daemon, program: impl AsRef<Path>) -> Command {
    let mut command = daemon.command_for(program);
    command.env("LD_LIBRARY_PATH", c::drop_in_folder());
    command
}

/// `kvctl run`, with all that `make` puts beside it. The program comes next.
fn kvctl_run(daemon: &Daemon, flags: &str) -> Command {
    let mut make = Command::new("make");
    make.current_dir(c::ROOT).arg(format!("OUT={}", program("").display()));
    let preload = format!("{}/compat/libkv-preload.so", program("").display());
    Process::run(make.args(["CFLAGS=-Werror", &preload])).success();
    c::drop_in_folder();
    let mut command = daemon.command_for(program("kvctl"));
    command.arg("run").args(flags.split_whitespace()).arg("--");
    command
}
