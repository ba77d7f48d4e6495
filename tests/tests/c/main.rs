//! The C API, and the drop-in libmemcached.

mod api;
mod archive;
mod bindings;
mod differential;
mod hosts;
mod routing;
mod sasl;

use std::path::Path;
use std::process::Command;

use kv_tests::{Daemon, c};

const SYSTEM_LIBRARY: &str = "/usr/lib/x86_64-linux-gnu/libmemcached.so.11";

/// Programs are built here, since /dev/shm may forbid running them.
fn build_dir() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn with_drop_in(daemon: &Daemon, program: impl AsRef<Path>) -> Command {
    let mut command = daemon.command_for(program);
    command.env("LD_LIBRARY_PATH", c::drop_in_folder());
    command
}
