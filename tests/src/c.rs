//! Building C programs, and running them with the libraries that the workspace builds.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Process, program};

pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Gives a library the name that `make` gives it, and returns its folder.
fn link(built: &str, name: &str) -> PathBuf {
    let (path, built) = (program(name), program(built));
    let folder = path.parent().unwrap();
    std::fs::create_dir_all(folder).unwrap();
    // Another test may have done it.
    let _ = symlink(built, &path);
    folder.into()
}

pub fn libkv_folder() -> PathBuf {
    link("libkv.so", "libkv.so.1")
}

pub fn drop_in_folder() -> PathBuf {
    link("libkv_dropin.so", "compat/libmemcached.so.11")
}

/// `source` is relative to the project. `flags` come after it.
#[track_caller]
pub fn compile(source: &str, flags: &str, into: &Path) -> PathBuf {
    let output = into.join(Path::new(source).file_stem().unwrap());
    let mut command = Command::new("cc");
    command.current_dir(ROOT).args(["-g", "-Wall", "-Wextra", "-Werror", "-Iinclude", source]);
    Process::run(command.args(flags.split_whitespace()).arg("-o").arg(&output)).success();
    output
}

/// Flags for [`compile`].
pub fn linked_to_libkv() -> String {
    format!("-L{0} -Wl,-rpath,{0} -lkv", libkv_folder().display())
}
