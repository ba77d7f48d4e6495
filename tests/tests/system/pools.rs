//! Named pools, and how they share memory.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use kv_tests::wire::Wire;
use kv_tests::{Daemon, assert_mentions, needs_root, pattern, wait_until};
use libkv_client::Client;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

pub fn configured(text: &str) -> Daemon {
    let mut daemon = Daemon::new("");
    fs::write(daemon.path("toml"), text.replace("HERE", &daemon.path("").display().to_string()))
        .unwrap();
    daemon.flags = format!("--config {}", daemon.path("toml").display());
    daemon
}

pub fn mib(client: &Client, figure: &str) -> u64 {
    client.stats().unwrap().get(figure).unwrap() >> 20
}

#[test]
fn each_pool_has_its_own_items_listener_and_rules() {
    needs_root!();
    let mut daemon = configured(
        "memory-limit = 64\nallow-user = [7001]\n[pool.web]\nallow-user = [7002]\nunix-socket = \"HERE/web\"\n",
    );
    daemon.revive();
    daemon.kvctl("set key first").success();
    daemon.kvctl("--pool web set key second").success();
    assert_eq!(Wire::to(&daemon.path("web")).ask("mg key s"), "HD s6");
    for (pool, member, stranger, value) in
        [("default", 7001, 7002, "first"), ("web", 7002, 7001, "second")]
    {
        let mut worker =
            daemon.worker_with("KV_POOL", pool, &format!("host become {member}; attach"));
        assert_eq!(worker.ask("get key"), value);
        let mut worker = daemon.worker_with("KV_POOL", pool, &format!("host become {stranger}"));
        assert_mentions(worker.ask("attach"), &["does not admit"]);
    }
    assert_mentions(
        daemon.options().pool("other").attach().unwrap_err(),
        &["no such pool", "other"],
    );
    assert_mentions(daemon.options().pool("../web").attach().unwrap_err(), &["1 to 32 letters"]);
}

#[test]
fn a_created_pool_takes_its_share_outlasts_a_restart_and_gives_it_back() {
    let mut daemon = Daemon::start("-m64");
    let blocks = |daemon: &Daemon, pool: &str| {
        daemon.dir().join(format!("{pool}.heap")).metadata().unwrap().blocks() >> 11
    };
    daemon.kvctl("pool create fixed min-memory=24 max-memory=24 disable-evictions").success();
    let fixed = daemon.attach_to("fixed");
    fixed.set("key", "value").unwrap();
    wait_until("the default pool has shrunk", || {
        [blocks(&daemon, "default"), blocks(&daemon, "fixed")] == [40, 24]
    });
    daemon.kvctl("--pool fixed config set weight 3").success();
    daemon.revive();
    assert!(daemon.attach_to("fixed").contains("key").unwrap());
    assert_eq!(daemon.kvctl("--pool fixed config get weight").success(), "3\n");
    assert_eq!(daemon.kvctl("--pool fixed config get disable-evictions").success(), "true\n");
    assert_mentions(
        daemon.kvctl("pool list").success(),
        &["fixed", "24.0 MiB", "40.0 MiB", "gain"],
    );

    for (command, cause) in [
        ("pool create fixed", "already"),
        ("pool create big min-memory=60", "need at least"),
        ("pool create big max-memory=99", "above -m"),
        ("pool create big elastic", "whole bookkeeper"),
        ("pool create big unix-socket=/nonexistent/socket", "nonexistent"),
        ("pool remove default", "always there"),
        ("pool remove big", "no pool"),
    ] {
        assert_mentions(daemon.kvctl(command).failure(2), &[cause]);
    }
    daemon.kvctl("pool remove fixed").success();
    assert_mentions(fixed.get("key").unwrap_err(), &["no such pool"]);
    wait_until("the default pool has it all again", || blocks(&daemon, "default") == 64);
    assert_eq!(
        fs::read_dir(daemon.dir()).unwrap().count(),
        3,
        "the heap, the socket and the secret"
    );
    daemon.assert_sound();
}

#[test]
fn a_reload_adds_pools_and_keeps_the_items_of_one_that_it_drops() {
    let mut daemon = configured("memory-limit = 32\n[pool.old]\n");
    daemon.revive();
    daemon.kvctl("--pool old set key value").success();
    assert_mentions(daemon.kvctl("pool remove old").failure(2), &["config file"]);
    fs::write(daemon.path("toml"), "[pool.old]\ntypo\n").unwrap();
    assert_mentions(daemon.kvctl("pool remove old").failure(2), &["line 2"]);
    fs::write(daemon.path("toml"), "memory-limit = 32\n[pool.new]\n").unwrap();
    assert_mentions(daemon.kvctl("config reload").success(), &["kvctl pool remove old"]);
    assert_mentions(daemon.options().pool("old").attach().unwrap_err(), &["not in use", "create"]);
    let list = daemon.kvctl("pool list").success();
    assert!(list.lines().all(|line| line.ends_with("not in use") == line.starts_with("old")));
    assert!(!daemon.attach_to("new").contains("key").unwrap());
    daemon.kvctl("pool create old").success();
    assert!(daemon.attach_to("old").contains("key").unwrap());
}

#[test]
fn a_start_says_which_pools_settings_stop_it() {
    let mut daemon = Daemon::start("-m64");
    daemon.kvctl("pool create big max-memory=48").success();
    daemon.terminate();
    daemon.flags = "-m32".into();
    assert_mentions(daemon.refusal(), &["max-memory is above -m", "big.pool"]);

    let mut daemon = configured("backup = \"HERE/log\"\n[pool.other]\nbackup = \"HERE/log\"\n");
    daemon.flags += " --check";
    assert_mentions(daemon.refusal(), &["pool other", "in use by pool default"]);
}

fn read_through(client: &Client, rng: &mut SmallRng, on_miss: impl Fn()) {
    for _ in 0..200 {
        let number = rng.random_range(0..16_000u64);
        match client.get(number.to_string()).unwrap() {
            Some(item) => assert!(item.value == pattern(number, 3000)),
            None => {
                on_miss();
                client.set(number.to_string(), pattern(number, 3000)).unwrap();
            }
        }
    }
}

#[test]
fn memory_goes_to_the_pool_whose_misses_cost_most_and_follows_a_change() {
    let mut daemon = configured("memory-limit = 48\n[pool.other]\n");
    daemon.revive();
    let (pools, mut rng) =
        ([daemon.attach(), daemon.attach_to("other")], SmallRng::seed_from_u64(1));
    for costly in [1, 0] {
        wait_until("the costly pool has most", || {
            read_through(&pools[costly], &mut rng, || pools[costly].report_utility(0.1).unwrap());
            read_through(&pools[1 - costly], &mut rng, || {
                pools[1 - costly].report_rebuild(Duration::from_millis(1)).unwrap()
            });
            mib(&pools[costly], "held_bytes") >= 28
        });
        assert!(pools[costly].stats().unwrap().get("marginal_gain") > Some(0));
    }
    daemon.revive();
    sleep(Duration::from_millis(200));
    assert!(mib(&pools[0], "held_bytes") >= 27, "a restart keeps the split");
    daemon.assert_sound();
}

#[test]
fn a_socket_clients_cost_is_the_gap_between_its_miss_and_its_set() {
    let daemon = Daemon::serving("-m32");
    daemon.kvctl("pool create other").success();
    let mut wire = daemon.wire();
    assert_mentions(wire.ask("cache_memlimit 8"), &["shares its memory"]);
    for key in 0..100 {
        assert_eq!(wire.ask(&format!("get {key}")), "END");
        sleep(Duration::from_millis(2));
        assert_eq!(wire.ask(&format!("set {key} 0 0 1\r\nx")), "STORED");
    }
    assert!(
        daemon.stat("timed_misses") > 0
            && daemon.stat("timed_miss_ns") >= 2_000_000 * daemon.stat("timed_misses")
    );
}

fn write(client: &Client, keys: std::ops::Range<u64>, len: usize) {
    keys.for_each(|key| client.set(key.to_string(), pattern(key, len)).unwrap());
}

fn items(client: &Client) -> u64 {
    client.stats().unwrap().get("curr_items").unwrap()
}

#[test]
fn what_a_store_keeps_in_its_slow_tier_takes_nothing_from_a_cache() {
    for placement in ["slow", "threshold:1k", "hotness"] {
        let mut daemon = configured(&format!(
            "memory-limit = 48\n[pool.store]\ndisable-evictions = true\nplacement = '{placement}'\n\
             slow-tier = 'HERE/slow'\nslow-tier-size = 64\n"
        ));
        daemon.revive();
        let (cache, store) = (daemon.attach(), daemon.attach_to("store"));
        write(&store, 0..1, 10_000);
        wait_until("the cache has room", || mib(&cache, "held_bytes") >= 22);
        write(&cache, 0..1800, 10_000);
        write(&store, 0..4500, 10_000);
        sleep(Duration::from_millis(300));
        assert_eq!(items(&cache), 1800, "{placement}");
        if placement != "hotness" {
            wait_until("the cache has the rest", || mib(&cache, "held_bytes") >= 38);
        }
    }
}

#[test]
fn a_cache_whose_items_are_all_slow_leaves_spare_memory_to_others() {
    let mut daemon = configured(
        "memory-limit = 48\n[pool.slow]\nplacement = 'slow'\nslow-tier = 'HERE/slow'\n\
         slow-tier-size = 64\n",
    );
    daemon.revive();
    let (other, slow) = (daemon.attach(), daemon.attach_to("slow"));
    write(&slow, 0..4500, 10_000);
    wait_until("the other has the rest", || mib(&other, "held_bytes") >= 38);
    assert_eq!(items(&slow), 4500);
}

/// Writes to a pool until it has won this much memory and filled it.
fn fill_to(client: &Client, goal_mib: u64) {
    let mut rng = SmallRng::seed_from_u64(1);
    wait_until("the pool has grown", || {
        // Keys come back soon after their eviction, so more memory would pay.
        for _ in 0..200 {
            let key = rng.random_range(0..goal_mib * 350);
            if !client.contains(key.to_string()).unwrap() {
                client.report_utility(0.1).unwrap();
                write(client, key..key + 1, 4000);
            }
        }
        mib(client, "bytes") >= goal_mib
    });
}

/// How many items the pools have once they have followed their budgets.
fn settled_items(daemon: &Daemon, pools: &[&str]) -> Vec<u64> {
    sleep(Duration::from_millis(700));
    pools.iter().map(|pool| items(&daemon.attach_to(pool))).collect()
}

#[test]
fn empty_pools_cost_a_busy_one_nothing_at_a_restart_or_with_a_larger_limit() {
    let mut daemon = configured("[pool.a]\n[pool.b]\n[pool.c]\n");
    daemon.flags += " -m64";
    daemon.revive();
    fill_to(&daemon.attach(), 47);
    let before = settled_items(&daemon, &["default"]);
    daemon.revive();
    assert_eq!(settled_items(&daemon, &["default"]), before);
    // Its segments are twice as large.
    daemon.kvctl("config set memory-limit 66").success();
    assert_eq!(settled_items(&daemon, &["default"]), before);
    daemon.revive();
    assert_eq!(settled_items(&daemon, &["default"]), before);
    let other = daemon.attach_to("a");
    write(&other, 0..1, 1_000_000);
    assert!(other.contains("0").unwrap());
}

#[test]
fn a_limit_just_past_a_power_of_two_costs_a_full_cache_nothing() {
    let mut daemon = configured("memory-limit = 64\nbackup = 'HERE/backup'\n");
    daemon.revive();
    // In the larger segments such a value is one record, and the 17th just fails to fit.
    write(&daemon.attach(), 0..5000, 15_420);
    let idle_items = |daemon: &Daemon| {
        // The cleaner's goal.
        wait_until("it has made room", || daemon.stat("free_segments") >= 5);
        settled_items(daemon, &["default"])
    };
    let before = idle_items(&daemon);
    daemon.kvctl("config set memory-limit 65").success();
    assert_eq!(settled_items(&daemon, &["default"]), before);
    daemon.attach().sync().unwrap();
    daemon.revive();
    assert_eq!(settled_items(&daemon, &["default"]), before);
    daemon.kvctl("config set memory-limit 69").success();
    assert_eq!(daemon.stat("limit_maxbytes"), 69 << 20);
    assert_eq!(settled_items(&daemon, &["default"]), before);
}

#[test]
fn full_pools_that_are_restored_together_keep_their_items() {
    let mut daemon = configured(
        "memory-limit = 64\nbackup = 'HERE/top'\n[pool.small]\nbackup = 'HERE/small'\n\
         min-memory = 12\nmax-memory = 12\n[pool.empty]\n",
    );
    daemon.revive();
    fill_to(&daemon.attach_to("small"), 9);
    fill_to(&daemon.attach(), 42);
    let pools = ["default", "small"];
    let before = settled_items(&daemon, &pools);
    pools.iter().for_each(|pool| daemon.attach_to(pool).sync().unwrap());
    daemon.kill();
    fs::remove_dir_all(daemon.dir()).unwrap();
    daemon.revive();
    wait_until("both are up", || {
        pools.iter().all(|pool| daemon.options().pool(*pool).attach().is_ok())
    });
    assert_eq!(settled_items(&daemon, &pools), before);
}

#[test]
fn a_store_that_cannot_grow_refuses_at_once() {
    let mut daemon = configured(
        "memory-limit = 32\ndisable-evictions = true\n[pool.second]\ndisable-evictions = true\n",
    );
    daemon.revive();
    let pools = [daemon.attach(), daemon.attach_to("second")];
    let set = |pool: usize, key: u64| pools[pool].set(key.to_string(), [7; 4000]).is_ok();
    for pool in [0, 1, 0] {
        let (mut keys, mut refusals) = (items(&pools[pool]).., Vec::new());
        while refusals.len() < 21 {
            let began = Instant::now();
            if !set(pool, keys.next().unwrap()) {
                refusals.push(began.elapsed());
            }
        }
        refusals.sort();
        assert!(refusals[10] < Duration::from_millis(20), "{refusals:?}");
    }
}
