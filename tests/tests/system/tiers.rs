//! `--slow-tier`.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use kv_tests::{Daemon, assert_mentions, needs_root, pattern, wait_until};
use libkv_client::{Client, Error};

fn started(flags: &str) -> (Daemon, Client) {
    let mut daemon = Daemon::tiered(flags);
    daemon.revive();
    let client = daemon.attach();
    (daemon, client)
}

fn fill(client: &Client, keys: u64, len: impl Fn(u64) -> u64) {
    (0..keys).for_each(|key| client.set(key.to_string(), pattern(key, len(key) as usize)).unwrap());
}

fn read(client: &Client, keys: std::ops::Range<u64>) {
    for key in keys {
        let value = client
            .get(key.to_string())
            .unwrap()
            .unwrap_or_else(|| panic!("{key} is missing"))
            .value;
        assert!(value == pattern(key, value.len()));
    }
}

fn fast_percent(daemon: &Daemon) -> f64 {
    let [fast, slow] = ["fast_bytes", "slow_bytes"].map(|name| daemon.stat(name) as f64);
    100.0 * fast / (fast + slow)
}

#[test]
fn cold_items_move_down_and_hot_ones_come_back() {
    let (daemon, client) = started("-m8 --slow-tier-size 64");
    fill(&client, 20_000, |key| if key % 100 == 0 { 50_000 } else { 1000 });
    read(&client, 0..20_000);
    assert!(daemon.stat("evictions") == 0 && daemon.stat("moves_to_slow") > 10_000);
    wait_until("the hot items are fast", || {
        let before = daemon.stat("slow_hits");
        read(&client, 0..1000);
        daemon.stat("slow_hits") == before
    });
    assert!(daemon.stat("moves_to_fast") >= 1000);
    fill(&client, 100_000, |_| 1000);
    assert!(daemon.stat("evictions") > 0 && daemon.stat("curr_items") > 55_000);
    daemon.assert_sound();
}

#[test]
fn placement_changes_while_running() {
    let (daemon, client) =
        started("-m32 --slow-tier-size 32 --placement threshold:1k --placement-period 20");
    fill(&client, 10_000, |key| if key % 2 == 0 { 1023 } else { 1024 });
    assert_eq!((fast_percent(&daemon).round(), daemon.stat("slow_threshold")), (50.0, 1024));
    for (placement, percent) in
        [("slow", 0.0), ("fast", 100.0), ("ratio:1:3", 25.0), ("ratio:1:8", 11.1)]
    {
        daemon.kvctl(&format!("config set placement {placement}")).success();
        wait_until(placement, || (fast_percent(&daemon) - percent).abs() < 1.5);
        read(&client, 0..10_000);
    }
    daemon.kvctl("config set threshold-min 1024").success();
    wait_until("the bound holds", || (fast_percent(&daemon) - 50.0).abs() < 1.0);
    daemon.assert_sound();
}

#[test]
fn an_idle_cache_moves_nothing_even_at_a_restart() {
    let (mut daemon, client) =
        started("-m32 --slow-tier-size 32 --placement ratio:1:1 --placement-period 20");
    // The goal lies within the large values, so no threshold reaches it.
    fill(&client, 40_000, |key| if key < 3 { 1_000_000 } else { 20 });
    let moves = |daemon: &Daemon| daemon.stat("moves_to_fast") + daemon.stat("moves_to_slow");
    let mut settled = 0;
    wait_until("the items have come to rest", || {
        settled = moves(&daemon);
        sleep(Duration::from_secs(1));
        moves(&daemon) == settled && (20.0..80.0).contains(&fast_percent(&daemon))
    });
    daemon.revive();
    sleep(Duration::from_millis(500));
    assert_eq!(moves(&daemon), settled);
    read(&client, 0..40_000);
}

#[test]
fn a_store_fills_both_tiers_and_then_refuses() {
    let (daemon, client) = started("-m8 -M --slow-tier-size 16");
    let refusal = (0..)
        .find_map(|key: u64| Some((key, client.set(key.to_string(), pattern(key, 2000)).err()?)));
    let (stored, error) = refusal.unwrap();
    assert!(matches!(error, Error::OutOfMemory) && stored > 10_500, "{stored}: {error}");
    read(&client, 0..stored);
    daemon.assert_sound();
}

#[test]
fn the_index_limits_a_cache_unless_it_is_slow_too() {
    for (flags, range) in [("", 250_000..400_000), ("--slow-index", 700_000..700_001)] {
        let (daemon, client) =
            started(&format!("-m8 --slow-tier-size 64 --placement slow {flags}"));
        fill(&client, 700_000, |_| 4);
        wait_until("it has as many as fit", || range.contains(&daemon.stat("curr_items")));
        daemon.assert_sound();
    }
}

#[test]
fn items_outlast_restarts_and_changes_of_the_tier() {
    let (mut daemon, client) = started("-m16 --slow-tier-size 16 --placement slow");
    fill(&client, 5000, |_| 1000);
    daemon.revive();
    daemon.kvctl("config set slow-tier-size 24").success();
    assert_eq!(daemon.path("slow").metadata().unwrap().len(), 24 << 20);
    for flags in [
        format!("--slow-tier {} --slow-tier-size 8", daemon.path("moved").display()),
        String::new(),
    ] {
        daemon.flags = flags;
        daemon.revive();
        read(&client, 0..5000);
        daemon.assert_sound();
    }
    assert!(
        ["slow", "moved", "kv/default.slow"]
            .iter()
            .all(|name| daemon.path(name).symlink_metadata().is_err())
    );
}

#[test]
fn a_restore_or_a_larger_heap_keeps_what_only_both_tiers_can_hold() {
    for flags in ["ratio:1:3", "ratio:1:3 -M", "fast -M", "slow", "slow --slow-index", "hotness"] {
        let (mut daemon, _) = started("-m8 --slow-tier-size 16");
        let backup = format!(" --backup {}", daemon.path("log.d").display());
        daemon.flags += &backup;
        daemon.revive();
        let client = daemon.attach();
        fill(&client, 60_000, |key| if key % 10_000 == 0 { 300_000 } else { 250 });
        client.sync().unwrap();
        daemon.flags += &format!(" --placement {flags}");
        daemon.kill();
        fs::remove_dir_all(daemon.dir()).unwrap();
        daemon.revive();
        sleep(Duration::from_millis(100));
        assert_eq!(daemon.stat("curr_items"), 60_000, "restored with {flags}");
        daemon.kvctl("config set memory-limit 9").success();
        read(&daemon.attach(), 0..60_000);
        daemon.assert_sound();
    }
}

#[test]
fn a_missing_short_foreign_or_outdated_file_is_refused() {
    let ((mut daemon, client), (other, _)) =
        (started("-m8 --slow-tier-size 8 --placement slow"), started("-m8 --slow-tier-size 8"));
    let slow = daemon.path("slow");
    let outdated = fs::read(&slow).unwrap();
    client.set("key", "value").unwrap();
    drop(client);
    daemon.terminate();
    let right = fs::read(&slow).unwrap();
    fs::remove_file(&slow).unwrap();
    assert_mentions(daemon.refusal(), &["slow tier", "missing"]);
    for (bytes, cause) in [
        (&right[..1 << 20], "cut short"),
        (&fs::read(other.path("slow")).unwrap(), "another heap's"),
        (&outdated, "earlier copy"),
    ] {
        fs::write(&slow, bytes).unwrap();
        assert_mentions(daemon.refusal(), &[cause]);
    }
    fs::write(&slow, &right).unwrap();
    daemon.revive();
    assert!(daemon.attach().contains("key").unwrap());

    // As after a reboot: its own leftover is replaced, and nobody else's file is.
    daemon.kill();
    fs::remove_dir_all(daemon.dir()).unwrap();
    daemon.revive();
    assert!(!daemon.attach().contains("key").unwrap());
    let thief =
        |flags: &str| Daemon::new(&format!("--slow-tier {} {flags}", slow.display())).refusal();
    assert_mentions(thief("--slow-tier-size 8"), &["not ours"]);
    assert_mentions(thief("-m8 --slow-tier-size 1024"), &["64 times"]);
    assert_mentions(
        Daemon::tiered("-m16g --elastic --slow-tier-size 1t").refusal(),
        &["slow tier", "free"],
    );
}

#[test]
fn a_guarded_client_reads_the_slow_tier_and_cannot_write_to_it() {
    needs_root!();
    let (daemon, _) = started("-m8 --slow-tier-size 8 --placement slow --guarded-user 7002");
    let mut worker = daemon.new_worker();
    worker.order("host become 7002; attach; set key value");
    assert_eq!([worker.ask("get key"), worker.ask("host ways-to-write")], ["value", "[]"]);
    wait_until("the hit is counted", || daemon.stat("slow_hits") == 1);
}

#[test]
fn a_start_that_forgets_the_tier_loses_nothing() {
    let (mut daemon, client) = started("-m8 --slow-tier-size 64");
    fill(&client, 20_000, |_| 1000);
    daemon.terminate();
    let tiered = std::mem::take(&mut daemon.flags);
    assert_mentions(daemon.refusal(), &["do not fit without its slow tier", "--slow-tier"]);
    daemon.flags = tiered;
    daemon.revive();
    read(&client, 0..20_000);
    client.flush().unwrap();
    wait_until("the items have gone", || daemon.stat("bytes") < 8 << 20);
    daemon.flags.clear();
    daemon.revive();
    assert_mentions(daemon.log(), &["with a slow tier of 64.0 MiB to one of 8.0 MiB"]);
}
