//! What is measured.

use std::fmt;
use std::sync::Arc;

use kv_control::DEFAULT_POOL;
use kv_store::{Counter, Protection};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;

use crate::pool::Pool;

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
    (Counter::Repairs, "repairs", "Locks and segments taken back from dead processes"),
    (Counter::DamageFound, "damage_found", "Damaged records or segments found"),
];

const POOL: (&str, &str) = ("pool", DEFAULT_POOL);

pub struct Figures(pub Arc<Pool>);

impl fmt::Debug for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Figures")
    }
}

impl Collector for Figures {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let heap = self.0.newest();
        let stats = heap.store.stats();
        for &(counter, name, help) in COUNTERS {
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            metric
                .encode_family(&[POOL])?
                .encode_counter::<[(&str, &str); 0], _, u64>(&stats.count(counter), None)?;
        }
        let help = "CPU time of the bookkeeper's cleaning";
        let mut metric =
            encoder.encode_descriptor("cleaner_cpu_seconds", help, None, MetricType::Counter)?;
        let seconds = self.0.cleaner_time().as_secs_f64();
        metric
            .encode_family(&[POOL])?
            .encode_counter::<[(&str, &str); 0], _, u64>(&seconds, None)?;

        for (name, help, value) in [
            ("items", "Items held", stats.count(Counter::Items)),
            ("memory_limit_bytes", "The heap's size", stats.heap_bytes),
            ("memory_item_bytes", "Keys, values and their headers", stats.count(Counter::Bytes)),
            ("memory_index_bytes", "The index", stats.index_bytes),
            ("memory_free_bytes", "Free segments", stats.free_segments * stats.segment_bytes),
        ] {
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            metric.encode_family(&[POOL])?.encode_gauge(&value.cast_signed())?;
        }

        let help = "Attached processes, or threads in guarded mode";
        let mut metric = encoder.encode_descriptor("clients", help, None, MetricType::Gauge)?;
        let modes: Vec<_> = heap.store.clients().map(|(_, client)| client.protection).collect();
        for mode in [Protection::Gated, Protection::Ungated, Protection::Guarded] {
            let count = modes.iter().filter(|&&seen| seen == mode).count() as i64;
            metric
                .encode_family(&[POOL, ("protection", &mode.to_string())])?
                .encode_gauge(&count)?;
        }
        Ok(())
    }
}
