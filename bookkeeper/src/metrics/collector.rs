//! The metrics: their names, their help texts, and where their values come from.

use std::fmt;
use std::sync::Arc;

use kv_store::{Counter, Protection};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;

use crate::pools::Pools;

const COUNTERS: &[(Counter, &str, &str)] = &[
    (Counter::GetHits, "hits", "Gets that found an item"),
    (Counter::GetMisses, "misses", "Gets that found none"),
    (Counter::Sets, "sets", "Calls that store a value"),
    (Counter::DeleteHits, "deletes", "Items deleted"),
    (Counter::Flushes, "flushes", "Flushes"),
    (Counter::TooLarge, "too_large", "Values refused for their size"),
    (Counter::NoMemory, "out_of_memory", "Values refused because the heap was full"),
    (Counter::Evictions, "evictions", "Live items dropped to make room"),
    (Counter::Reclaimed, "reclaimed", "Expired or flushed items whose space came back"),
    (Counter::SegmentsCleaned, "cleaner_segments", "Segments freed"),
    (Counter::BytesMoved, "cleaner_moved_bytes", "Bytes copied to free them"),
    (
        Counter::DirectReclaims,
        "cleaner_assists",
        "Rounds of cleaning that a writer had to do itself",
    ),
    (
        Counter::LockTimeouts,
        "lock_timeouts",
        "Writes that failed because a stopped client held a lock",
    ),
    (
        Counter::LockTakeovers,
        "lock_takeovers",
        "Locks taken from clients that were stopped or slow",
    ),
    (Counter::Repairs, "repairs", "Locks and segments taken back from dead processes"),
    (Counter::DamageFound, "damage_found", "Damaged records or segments found"),
    (Counter::SlowHits, "slow_tier_hits", "Hits in the slow tier"),
    (Counter::Demotions, "moves_to_slow", "Items moved to the slow tier"),
    (Counter::Promotions, "moves_to_fast", "Items moved to the fast tier"),
];

/// By their name in the statistics, with what to divide by. Not every pool has them all.
const GAUGES: &[(&str, f64, &str, &str)] = &[
    ("curr_items", 1.0, "items", "Items held"),
    ("limit_maxbytes", 1.0, "memory_limit_bytes", "The most that the pool may have"),
    ("budget_bytes", 1.0, "memory_budget_bytes", "Its share of all memory"),
    ("held_bytes", 1.0, "memory_held_bytes", "What it has now"),
    ("bytes", 1.0, "memory_item_bytes", "Keys, values and their headers"),
    ("hash_bytes", 1.0, "memory_index_bytes", "The index"),
    (
        "marginal_gain",
        1.0,
        "marginal_gain",
        "Weighted microseconds of rebuilding a second that one more GiB would save",
    ),
    ("slow_bytes", 1.0, "slow_tier_item_bytes", "Items in the slow tier"),
    ("slow_threshold", 1.0, "slow_tier_threshold_bytes", "Values of this size go to the slow tier"),
    (
        "backup_lag_ms",
        1e3,
        "backup_lag_seconds",
        "The age of the oldest write that some replica lacks",
    ),
    ("backup_disk_bytes", 1.0, "backup_disk_bytes", "The size of each replica"),
    (
        "backup_amplification_percent",
        100.0,
        "backup_write_amplification",
        "Bytes written for each byte of changes",
    ),
    (
        "backup_replicas_behind",
        1.0,
        "backup_replicas_behind",
        "Replicas that have failed or are incomplete",
    ),
    ("backup_errno", 1.0, "backup_errno", "Why the backup cannot be written, or 0"),
];

pub struct PoolMetrics(pub Arc<Pools>);

impl fmt::Debug for PoolMetrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PoolMetrics")
    }
}

impl Collector for PoolMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        type NoExemplar = [(&'static str, &'static str); 0];
        let (running_pools, down_pools) = self.0.by_state();
        let help = "Whether the pool is in service";
        let mut metric = encoder.encode_descriptor("pool_up", help, None, MetricType::Gauge)?;
        let up = running_pools.iter().map(|running| (&*running.name, 1i64));
        for (name, is_up) in up.chain(down_pools.iter().map(|down| (&*down.name, 0))) {
            metric.encode_family(&[("pool", name)])?.encode_gauge(&is_up)?;
        }
        let pools: Vec<_> = running_pools
            .iter()
            .map(|running| ([("pool", &*running.name)], running.pool.newest().store.stats()))
            .collect();
        for &(counter, name, help) in COUNTERS {
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            for (label, stats) in &pools {
                metric
                    .encode_family(label)?
                    .encode_counter::<NoExemplar, _, u64>(&stats.count(counter), None)?;
            }
        }
        let help = "CPU time of the bookkeeper's cleaning";
        let mut metric =
            encoder.encode_descriptor("cleaner_cpu_seconds", help, None, MetricType::Counter)?;
        for (running, (label, _)) in running_pools.iter().zip(&pools) {
            let seconds = running.pool.cleaner_time().as_secs_f64();
            metric.encode_family(label)?.encode_counter::<NoExemplar, _, u64>(&seconds, None)?;
        }
        for &(statistic, divisor, name, help) in GAUGES {
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (label, stats) in &pools {
                match stats.named().find(|&(known, _)| known == statistic) {
                    Some((_, value)) if divisor == 1.0 => {
                        metric.encode_family(label)?.encode_gauge(&value.cast_signed())?
                    }
                    Some((_, value)) => {
                        metric.encode_family(label)?.encode_gauge(&(value as f64 / divisor))?
                    }
                    None => {}
                }
            }
        }
        let mut metric = encoder.encode_descriptor(
            "memory_free_bytes",
            "Free segments",
            None,
            MetricType::Gauge,
        )?;
        for (label, stats) in &pools {
            metric
                .encode_family(label)?
                .encode_gauge(&(stats.free_segments * stats.segment_bytes).cast_signed())?;
        }
        let help = "Attached processes, or threads in guarded mode";
        let mut metric = encoder.encode_descriptor("clients", help, None, MetricType::Gauge)?;
        for (running, ([label], _)) in running_pools.iter().zip(&pools) {
            let modes: Vec<_> = running
                .pool
                .newest()
                .store
                .clients()
                .map(|(_, client)| client.protection)
                .collect();
            for mode in [
                Protection::Gated,
                Protection::GatedWrites,
                Protection::Ungated,
                Protection::Guarded,
            ] {
                let count = modes.iter().filter(|&&seen| seen == mode).count() as i64;
                metric
                    .encode_family(&[*label, ("protection", &mode.to_string())])?
                    .encode_gauge(&count)?;
            }
        }
        Ok(())
    }
}
