//! What the released programs have written opens whole.

use std::collections::BTreeMap;
use std::fs;

use kv_tests::ledger::{Ledger, WRITERS};
use kv_tests::{Daemon, Process, Version, Worker, needs_released};
use libkv_client::Item;

type Contents = BTreeMap<Vec<u8>, Item>;

/// Has the released client run every kind of write in a pool, for long enough to clean.
fn fill(daemon: &Daemon, pool: &str) -> Ledger {
    let path = daemon.path(&format!("ledger-{pool}"));
    let ledger = Ledger::create(&path, false);
    let mut command = daemon.command_for(Version::Released.program("kv-worker"));
    command.env("KV_POOL", pool);
    let mut worker = Worker::spawn(command);
    worker.order("attach; set flushed value; flush");
    for writer in 0..WRITERS {
        worker.order(&format!("load ledger {} {writer} {writer} 6000", path.display()));
    }
    daemon.kvctl(&format!("--pool {pool} set flagged value --flags 77")).success();
    ledger
}

fn contents(daemon: &Daemon, pool: &str) -> Contents {
    let client = daemon.options().pool(pool).verify_reads(true).attach().unwrap();
    let keys = client.keys().map(|entry| entry.unwrap().0);
    keys.map(|key| (key.clone(), client.get(key).unwrap().unwrap())).collect()
}

/// `hand_over` ends the released bookkeeper, and leaves what today's is to start from.
fn upgrade(mut daemon: Daemon, pools: &[&str], hand_over: impl Fn(&mut Daemon)) {
    daemon.version = Version::Released;
    daemon.revive();
    for pool in pools.iter().filter(|pool| pool.starts_with("created")) {
        daemon.kvctl(&format!("pool create {pool} max-memory=16 disable-evictions=true")).success();
    }
    let ledgers: Vec<_> = pools.iter().map(|pool| fill(&daemon, pool)).collect();
    let before: Vec<_> = pools.iter().map(|pool| contents(&daemon, pool)).collect();
    hand_over(&mut daemon);
    daemon.version = Version::Current;
    daemon.revive();
    for ((pool, ledger), before) in pools.iter().zip(ledgers).zip(before) {
        let after = contents(&daemon, pool);
        assert!(after == before, "{} items of {} are in pool {pool}", after.len(), before.len());
        assert_eq!(after[&b"flagged"[..]].meta.flags, 77);
        assert!(!after.contains_key(&b"flushed"[..]));
        let client = daemon.attach_to(pool);
        ledger.verify_all(&client);
        let mut rng = <rand::rngs::SmallRng as rand::SeedableRng>::seed_from_u64(1);
        (0..20_000).for_each(|step| ledger.step(&client, step % WRITERS, &mut rng));
        daemon.kvctl(&format!("--pool {pool} check")).success();
    }
}

const ENDINGS: [fn(&mut Daemon); 2] = [Daemon::terminate, Daemon::kill];

#[test]
fn a_plain_heap() {
    needs_released!();
    for ending in ENDINGS {
        upgrade(Daemon::new("-m16 -M"), &["default"], ending);
    }
}

#[test]
fn a_tiered_heap() {
    needs_released!();
    for ending in ENDINGS {
        let flags = "-m8 -M --slow-tier-size 16 --placement threshold:300 --write-backs";
        upgrade(Daemon::tiered(flags), &["default"], ending);
    }
}

#[test]
fn several_pools() {
    needs_released!();
    let mut daemon = Daemon::new("-m64 --max-memory 16 -M");
    fs::write(daemon.path("config"), "[pool.listed]\nmax-memory = 16\ndisable-evictions = true\n")
        .unwrap();
    daemon.flags += &format!(" --config {}", daemon.path("config").display());
    upgrade(daemon, &["default", "listed", "created"], Daemon::terminate);
}

#[test]
fn a_backup_with_its_heap_and_without() {
    needs_released!();
    for loses_heap in [false, true] {
        let mut daemon = Daemon::new("-m16 -M");
        for replica in ["first", "second"] {
            daemon.flags += &format!(" --backup {}", daemon.path(replica).display());
        }
        upgrade(daemon, &["default"], |daemon| {
            daemon.kvctl("sync").success();
            daemon.kill();
            if loses_heap {
                fs::remove_file(daemon.heap()).unwrap();
            }
        });
    }
}

#[test]
fn an_export() {
    needs_released!();
    let (mut old, new) = (Daemon::new("-m16 -M"), Daemon::start("-m16 -M"));
    old.version = Version::Released;
    old.revive();
    let ledger = fill(&old, "default");
    let odd_key = ["set", "odd key\r\n\u{e9}", "\r\nmn end 0\r\n"];
    Process::run(old.command_for(Version::Released.program("kvctl")).args(odd_key)).success();
    old.kvctl(&format!("export {}", old.path("export").display())).success();
    new.kvctl(&format!("import {}", old.path("export").display())).success();
    ledger.verify_all(&new.attach());
    // An import issues new cas tokens.
    let [before, after] = [&old, &new].map(|daemon| {
        let items = contents(daemon, "default").into_iter();
        items.map(|(key, it)| (key, it.value, it.meta.flags, it.meta.expiry)).collect::<Vec<_>>()
    });
    assert!(before == after);
}

#[test]
fn the_released_bookkeeper_restores_from_snapshots_and_salvages() {
    needs_released!();
    for version in Version::BOTH {
        let mut daemon = Daemon::new("-m16 -M");
        let [backup, copy, dump, salvaged] = ["backup", "copy", "dump", "salvaged"]
            .map(|name| daemon.path(name).display().to_string());
        (daemon.version, daemon.flags) = (version, format!("-m16 -M --backup {backup}"));
        daemon.revive();
        let client = daemon.attach();
        (0..2000).for_each(|number| client.set(number.to_string(), [7; 1000]).unwrap());
        client.sync().unwrap();
        client.delete("7").unwrap();
        let before = contents(&daemon, "default");
        daemon.version = Version::Current;
        daemon.kvctl(&format!("backup snapshot {copy}")).success();
        daemon.kvctl(&format!("backup snapshot --from-heap {dump}")).success();
        daemon.kvctl(&format!("backup salvage {backup} {salvaged}")).success();
        for folder in [copy, dump, salvaged] {
            let mut old = Daemon::new(&format!("-M --backup {folder}"));
            old.version = Version::Released;
            old.revive();
            assert!(contents(&old, "default") == before, "{folder}");
        }
    }
}
