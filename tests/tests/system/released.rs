//! Files of the released formats must open for ever. So a fixture never changes: a new format gets
//! a new one, which `KV_WRITE_FIXTURE=NAME` makes.

use std::process::Command;

use kv_tests::c::ROOT;
use kv_tests::{Daemon, Process};
use libkv_client::{Client, Expiry, Write};

const KEYS: usize = 3000;
const EXPIRY: Expiry = Expiry::At(4_000_000_000);

/// Has a backup, a slow tier and a second pool, which has none of these.
fn daemon() -> Daemon {
    let mut daemon = Daemon::tiered(
        "-m16 --max-memory 8 --slow-tier-size 8 --placement threshold:500 --write-backs",
    );
    daemon.flags += &format!(" --backup {}", daemon.path("backup").display());
    daemon
}

/// The flags, the expiry and the value, unless the key was deleted.
fn recipe(key: usize) -> Option<(u32, Expiry, Vec<u8>)> {
    let len = if key % 1000 == 1 { 200_000 } else { key % 700 };
    let value = format!("{key} ").bytes().cycle().take(len).collect();
    (!key.is_multiple_of(7)).then(|| {
        (key as u32 % 3, if key.is_multiple_of(2) { EXPIRY } else { Expiry::Never }, value)
    })
}

fn fill(client: &Client) {
    client.set("flushed", "").and_then(|()| client.flush()).unwrap();
    (0..KEYS).for_each(|key| client.set(key.to_string(), "old").unwrap());
    let _ = client.sync();
    for key in 0..KEYS {
        match recipe(key) {
            Some((flags, expiry, value)) => {
                _ = client
                    .store(key.to_string(), value, Write::set().flags(flags).expiry(expiry))
                    .unwrap()
            }
            None => _ = client.delete(key.to_string()).unwrap(),
        }
    }
}

#[track_caller]
fn verify(daemon: &Daemon, pool: &str) {
    let client = daemon.options().pool(pool).verify_reads(true).attach().unwrap();
    for key in 0..KEYS {
        let item = client.get(key.to_string()).unwrap();
        assert!(
            item.map(|item| (item.meta.flags, item.meta.expiry, item.value)) == recipe(key),
            "key {key}"
        );
    }
    assert!(!client.contains("flushed").unwrap());
    fill(&client);
    daemon.kvctl(&format!("--pool {pool} check")).success();
}

fn tar(daemon: &Daemon, mode: &str, fixture: &str, files: &[&str]) {
    let mut command = Command::new("tar");
    command.current_dir(daemon.path("")).args(["--no-same-owner", "--numeric-owner", mode]);
    Process::run(command.arg(format!("{ROOT}/tests/fixtures/{fixture}.tar.gz")).args(files))
        .success();
}

fn write_fixture(name: &str) {
    let mut daemon = daemon();
    daemon.revive();
    daemon.kvctl("pool create plain max-memory=8").success();
    ["default", "plain"].iter().for_each(|pool| fill(&daemon.attach_to(pool)));
    daemon.terminate();
    tar(
        &daemon,
        "-cSzf",
        name,
        &["kv/default.heap", "kv/plain.heap", "kv/plain.pool", "slow", "backup"],
    );
}

#[test]
fn heaps_and_backups_of_format_1_open_whole() {
    std::env::var("KV_WRITE_FIXTURE").iter().for_each(|name| write_fixture(name));
    for (files, pools) in
        [(&["kv", "slow"][..], &["default", "plain"][..]), (&["backup"], &["default"])]
    {
        let mut daemon = daemon();
        tar(&daemon, "-xzf", "format-1", files);
        daemon.revive();
        pools.iter().for_each(|pool| verify(&daemon, pool));
    }
}
