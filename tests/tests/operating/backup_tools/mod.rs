//! `kvctl backup`.

mod salvage;
mod set_aside;
mod snapshot;
mod verify;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use kv_tests::{Daemon, Output, Process, pattern, program};
use libkv_client::{Client, Item};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

type Contents = BTreeMap<Vec<u8>, Item>;

/// Started, with a replica in each of these folders beside its own.
fn durable(flags: &str, replicas: &[&str]) -> Daemon {
    let mut daemon = Daemon::new(flags);
    for replica in replicas {
        daemon.flags += &format!(" --backup {}", daemon.path(replica).display());
    }
    daemon.revive();
    daemon
}

/// A thousand bytes each, and synced if there is a backup.
fn fill(client: &Client, name: &str, count: u64) {
    for number in 0..count {
        client.set(format!("{name}:{number}"), pattern(number, 1000)).unwrap();
    }
    assert!(matches!(client.sync(), Ok(()) | Err(libkv_client::Error::NoBackup)));
}

fn contents(client: &Client) -> Contents {
    let keys = client.keys().map(|entry| entry.unwrap().0);
    keys.map(|key| (key.clone(), client.get(key).unwrap().unwrap())).collect()
}

/// What a new bookkeeper makes of this folder alone.
fn restored(folder: &Path) -> Contents {
    contents(&Daemon::start(&format!("-M --backup {}", folder.display())).attach())
}

/// With no bookkeeper in reach.
fn tool(words: &str, paths: &[&Path]) -> Output {
    let mut command = std::process::Command::new(program("kvctl"));
    command.env("KV_DIR", "/nonexistent").arg("backup").args(words.split_whitespace());
    Process::run(command.args(paths))
}

/// In order.
fn paths_in(folder: &Path, part_of_name: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let is_wanted =
        |path: &PathBuf| path.file_name().unwrap().to_str().unwrap().contains(part_of_name);
    let mut paths: Vec<_> = all.filter(is_wanted).collect();
    paths.sort();
    paths
}

/// Each file's bytes.
fn bytes_in(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    paths_in(folder, "").into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

fn flip(path: &Path, offset: u64) {
    let (file, mut byte) = (File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

/// The last place in the log that has these bytes.
fn find(folder: &Path, wanted: &[u8]) -> (PathBuf, u64) {
    let search = |path: PathBuf| {
        let at = fs::read(&path).unwrap().windows(wanted.len()).rposition(|it| it == wanted)?;
        Some((path, at as u64))
    };
    paths_in(folder, ".seg").into_iter().rev().find_map(search).unwrap()
}

fn cut(path: &Path, len: u64) {
    File::options().write(true).open(path).unwrap().set_len(len).unwrap();
}

/// Sets the flag of a log that is being written again.
fn mark_incomplete(folder: &Path) {
    let head = fs::read(paths_in(folder, ".seg").last().unwrap()).unwrap();
    let digest = fs::read(folder.join("digest")).unwrap();
    let [flags, name_len, timelines, absences] = [1_u32, 7, 1, 0].map(u32::to_le_bytes);
    let (seed, salt) = (&digest[16..24], &head[24..32]);
    let mut bytes = [
        b"libkv\0hi",
        seed,
        &flags,
        &name_len,
        &timelines,
        &absences,
        b"default",
        salt,
        &[0xff; 8],
    ]
    .concat();
    bytes.extend(rapidhash::v3::rapidhash_v3(&bytes).to_le_bytes());
    fs::write(folder.join("history"), bytes).unwrap();
}

/// Only this thread and its children see it.
fn mount_privately(source: &Path, place: &Path, flags: MsFlags, options: &str) {
    let nothing = None::<&str>;
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(nothing, "/", nothing, MsFlags::MS_REC | MsFlags::MS_PRIVATE, nothing).unwrap();
    mount(Some(source), place, Some("tmpfs"), flags, Some(options)).unwrap();
}

fn take_snapshot(daemon: &Daemon, name: &str) -> Output {
    daemon.kvctl(&format!("backup snapshot {}", daemon.path(name).display()))
}

/// What it printed, provided that it ended with this code.
#[track_caller]
fn report(output: Output, code: i32) -> String {
    let stdout = output.stdout.clone();
    stdout + &output.failure(code)
}
