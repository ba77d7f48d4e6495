//! The statistics that dashboards read.

use std::collections::BTreeMap;

use kv_tests::wire::{Memcached, Wire};
use kv_tests::{Daemon, wait_until};

/// Those of memcached's names for which libkv has no true figure. `docs/server.md` lists them.
const LEFT_OUT: &str = "cmd_meta hash_is_expanding hash_power_level libevent lru_bumps_dropped \
    lru_crawler_running moves_to_cold read_buf_bytes_free read_buf_count reserved_fds \
    response_obj_bytes response_obj_count slab_global_page_pool \
    items:1:age_hot items:1:age_warm items:1:hits_to_cold items:1:hits_to_hot items:1:hits_to_temp \
    items:1:hits_to_warm items:1:moves_to_cold items:1:number_cold items:1:number_hot \
    items:1:number_warm";
/// 1.6.45 no longer has it.
const WITHDRAWN: &str = "slab_reassign_evictions_nomem";

fn figures(wire: &mut Wire, group: &str) -> BTreeMap<String, String> {
    let lines = wire.list(&format!("stats {group}"));
    let pairs =
        lines.iter().map(|line| line.strip_prefix("STAT ").unwrap().split_once(' ').unwrap());
    let figures: BTreeMap<_, _> = pairs.map(|(name, value)| (name.into(), value.into())).collect();
    assert_eq!(figures.len(), lines.len(), "a name comes twice");
    figures
}

#[test]
fn memcacheds_names_are_there_unless_they_are_known_to_be_left_out() {
    let (daemon, memcached) = (Daemon::serving("-m8"), Memcached::start(""));
    let mut wires = [daemon.wire(), Wire::to(&memcached.socket())];
    wires.iter_mut().for_each(|wire| _ = wire.ask("set key 0 0 1\r\nv"));
    let mut missing = Vec::new();
    for group in ["", "items", "slabs"] {
        let [ours, real] = wires.each_mut().map(|wire| figures(wire, group));
        for (name, value) in real.into_iter().filter(|(name, _)| name != WITHDRAWN) {
            let is_number = |text: &str| text.parse::<f64>().is_ok();
            match ours.get(&name) {
                Some(ours) => assert_eq!(is_number(ours), is_number(&value), "{name}"),
                None => missing.push(name),
            }
        }
    }
    assert_eq!(missing.join(" "), LEFT_OUT);
}

#[test]
fn a_resize_neither_zeroes_the_counters_nor_undoes_a_reset() {
    let daemon = Daemon::serving("-m8");
    let (client, mut wire) = (daemon.attach(), daemon.wire());
    client.set("flushed", "1").unwrap();
    assert_eq!(wire.ask("flush_all"), "OK");
    wait_until("it is collected", || wire.stat("", "crawler_reclaimed") == "1");
    client.set("key", "1").unwrap();
    client.get("key").unwrap();
    let names = ["cmd_set", "get_hits", "total_items", "curr_items", "crawler_reclaimed"];
    assert_eq!(wire.ask("cache_memlimit 16"), "OK");
    assert_eq!(names.map(|name| wire.stat("", name)), ["2", "1", "2", "1", "1"]);

    assert_eq!(wire.ask("stats reset"), "RESET");
    client.get("key").unwrap();
    assert_eq!(wire.ask("cache_memlimit 8"), "OK");
    assert_eq!(names.map(|name| wire.stat("", name)), ["0", "1", "0", "1", "0"]);
    assert_eq!(daemon.stat("get_hits"), 2);
}
