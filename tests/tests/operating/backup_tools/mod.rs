//! `kvctl backup`.

mod set_aside;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use kv_tests::{Daemon, Output, Process, pattern, program};
use libkv_client::{Client, Item};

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
