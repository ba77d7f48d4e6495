//! `stats`, under memcached's names. Every item counts as being in slab class 1.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use kv_protocol::{Figures, StatsGroup, VERSION};
use kv_store::{Stats, Store};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeVal;

use super::security_stats;
use super::shared::{Baseline, Shared};
use super::traffic::Traffic;
use crate::options::ProtocolChoice;

macro_rules! figures {
    ($($name:literal => $value:expr,)*) => {
        vec![$(($name.to_string(), $value.to_string()),)*]
    };
}

/// memcached's counts of what never happens here: moving slab pages, watching, serving by NAPI id,
/// failing to allocate and going on, pausing the listeners, and finding an item in use when evicting.
const NEVER_HAPPENS: &str = "slab_reassign_rescues slab_reassign_chunk_rescues \
    slab_reassign_inline_reclaim slab_reassign_busy_items slab_reassign_busy_deletes \
    slab_reassign_busy_nomem slab_reassign_running slabs_moved log_worker_dropped \
    log_worker_written log_watcher_skipped log_watcher_sent log_watchers unexpected_napi_ids \
    round_robin_fallback malloc_fails response_obj_oom time_in_listen_disabled_us lrutail_reflocked";
/// Those that `stats items` has under the same name as `stats`.
const ALSO_BY_CLASS: &str = "evicted_nonzero evicted_active crawler_reclaimed \
    crawler_items_checked moves_to_warm moves_within_lru";

fn yes_or_no(yes: bool) -> &'static str {
    if yes { "yes" } else { "no" }
}

pub struct ServerStats<'a> {
    pub shared: &'a Shared,
    pub store: &'a Store,
}

impl ServerStats<'_> {
    pub fn figures(&self, group: StatsGroup) -> Figures {
        match group {
            StatsGroup::General => self.general(),
            StatsGroup::Settings => self.settings(),
            StatsGroup::Items => self.items(),
            StatsGroup::Slabs => self.slabs(),
            StatsGroup::Sizes => figures!["sizes_status" => "disabled",],
            StatsGroup::Connections => self.connections(),
            StatsGroup::Libkv => figures![
                "tenure" => self.store.keeper_id(),
                "dir" => self.shared.pool.newest().folder().display().to_string().replace(char::is_control, "?"),
                "pool" => self.shared.pool_name,
                "flush_enabled" => yes_or_no(!self.shared.options.read().disable_flush_all),
            ],
        }
    }

    pub fn reset(&self) {
        let stats = self.store.stats();
        let counters = stats.named().filter(|(name, _)| !Stats::is_gauge(name));
        let counters = counters.chain(self.store.cleaning_figures());
        let counts = counters.chain(self.server_counters()).collect();
        *self.shared.baseline.lock() =
            Baseline { heap_id: self.store.first_counting_heap(), counts };
    }

    fn server_counters(&self) -> Vec<(&'static str, u64)> {
        let sum = |field: fn(&Traffic) -> &AtomicU64| {
            self.shared.mailboxes.iter().map(|mailbox| field(&mailbox.traffic).load(Relaxed)).sum()
        };
        [
            ("total_connections", self.shared.connection_list.accepted.load(Relaxed)),
            ("rejected_connections", self.shared.connection_list.rejected.load(Relaxed)),
            ("bytes_read", sum(|traffic| &traffic.bytes_read)),
            ("bytes_written", sum(|traffic| &traffic.bytes_written)),
            ("lru_maintainer_juggles", self.shared.pool.cleaner_rounds()),
            ("conn_yields", sum(|traffic| &traffic.yields)),
            ("idle_kicks", sum(|traffic| &traffic.idle_kicks)),
            ("read_buf_oom", sum(|traffic| &traffic.closed_over_limit)),
        ]
        .into_iter()
        .chain(security_stats::counters(self.shared))
        .collect()
    }

    fn since_reset(&self) -> Vec<(&'static str, u64)> {
        let (stats, baseline) = (self.store.stats(), self.shared.baseline.lock());
        let less_baseline = |(name, count): (_, u64)| {
            (name, count.saturating_sub(baseline.counts.get(name).copied().unwrap_or(0)))
        };
        let mut counts = self.server_counters().into_iter().map(less_baseline).collect::<Vec<_>>();
        let of_heap = stats.named().chain(self.store.cleaning_figures());
        if baseline.heap_id == self.store.first_counting_heap() {
            counts.extend(of_heap.map(less_baseline));
        } else {
            counts.extend(of_heap);
        }
        counts
    }

    fn general(&self) -> Figures {
        let (shared, usage) = (self.shared, getrusage(UsageWho::RUSAGE_SELF).ok());
        let seconds = |time: Option<TimeVal>| {
            time.map_or("0.0".into(), |time| format!("{}.{:06}", time.tv_sec(), time.tv_usec()))
        };
        let mut figures = figures![
            "pid" => std::process::id(),
            "uptime" => shared.started.elapsed().as_secs(),
            "time" => kv_heap::host::unix_seconds(),
            "version" => VERSION,
            "libkv_version" => env!("CARGO_PKG_VERSION"),
            "pointer_size" => usize::BITS,
            "rusage_user" => seconds(usage.map(|usage| usage.user_time())),
            "rusage_system" => seconds(usage.map(|usage| usage.system_time())),
            "max_connections" => shared.options.read().conn_limit,
            "curr_connections" => shared.connection_list.len(),
            "connection_structures" => shared.connection_list.len() + shared.listeners.len(),
            "read_buf_bytes" => shared.buffered_bytes.load(Relaxed),
            "accepting_conns" => 1,
            "listen_disabled_num" => 0,
            "threads" => shared.mailboxes.len(),
        ];
        figures.extend(NEVER_HAPPENS.split(' ').map(|name| (name.into(), "0".into())));
        figures.extend(
            self.since_reset().iter().map(|&(name, count)| (name.into(), count.to_string())),
        );
        figures.extend(security_stats::gauges(shared));
        figures
    }

    fn settings(&self) -> Figures {
        let (options, settings) = (self.shared.options.read(), self.store.settings());
        let or_null = |text: String| {
            if text.is_empty() { "NULL".into() } else { text.escape_debug().to_string() }
        };
        figures![
            "maxbytes" => self.store.geometry().heap_bytes,
            "maxconns" => options.conn_limit,
            "tcpport" => self.shared.listeners.iter().find_map(|listener| listener.port()).unwrap_or(0),
            "udpport" => 0,
            "inter" => or_null(options.listen.join(",")),
            "verbosity" => crate::log::verbosity(),
            "evictions" => if settings.evict { "on" } else { "off" },
            "domain_socket" => or_null(options.unix_socket.clone().unwrap_or_default().display().to_string()),
            "umask" => format!("{:o}", options.unix_mask),
            "shutdown_command" => yes_or_no(options.enable_shutdown),
            "num_threads" => self.shared.mailboxes.len(),
            "detail_enabled" => "no",
            "reqs_per_event" => options.max_reqs_per_event,
            "cas_enabled" => yes_or_no(!options.disable_cas),
            "tcp_backlog" => options.listen_backlog,
            "binding_protocol" => match options.protocol {
                ProtocolChoice::Auto => "auto-negotiate",
                ProtocolChoice::Ascii => "ascii",
                ProtocolChoice::Binary => "binary",
            },
            "item_size_max" => settings.max_value_bytes,
            "maxconns_fast" => "yes",
            "slab_reassign" => "no",
            "slab_automove" => 0,
            "lru_crawler" => "yes",
            "lru_maintainer_thread" => "yes",
            "temp_lru" => "no",
            "track_sizes" => "no",
            "client_flags_size" => size_of::<u32>(),
            "flush_enabled" => yes_or_no(!options.disable_flush_all),
            "dump_enabled" => yes_or_no(!options.disable_dumping),
            "hash_algorithm" => "rapidhash",
            "idle_timeout" => options.idle_timeout,
            "read_buf_mem_limit" => self.shared.buffer_limit(&options, self.store),
        ].into_iter().chain(security_stats::settings(&options.security)).collect()
    }

    fn items(&self) -> Figures {
        let counts: HashMap<_, _> = self.since_reset().into_iter().collect();
        let mut figures = figures![
            "items:1:number" => counts["curr_items"],
            "items:1:age" => 0,
            "items:1:mem_requested" => counts["bytes"],
            "items:1:evicted" => counts["evictions"],
            "items:1:evicted_time" => 0,
            "items:1:outofmemory" => counts["store_no_memory"],
            "items:1:reclaimed" => counts["reclaimed"],
            "items:1:expired_unfetched" => counts["expired_unfetched"],
            "items:1:evicted_unfetched" => counts["evicted_unfetched"],
            "items:1:direct_reclaims" => counts["direct_reclaims"],
            "items:1:tailrepairs" => 0,
            "items:1:lrutail_reflocked" => 0,
        ];
        let by_class = |name| (format!("items:1:{name}"), counts[name].to_string());
        figures.extend(ALSO_BY_CLASS.split(' ').map(by_class));
        if counts["curr_items"] == 0 {
            figures.clear();
        }
        figures
    }

    /// A page is a segment, and a chunk an item of average size.
    fn slabs(&self) -> Figures {
        let counts: HashMap<_, _> = self.since_reset().into_iter().collect();
        let (items, page_bytes) = (counts["curr_items"], counts["segment_bytes"]);
        let chunk_bytes = (counts["bytes"] / items.max(1)).max(1);
        let free_chunks = counts["free_segments"] * page_bytes / chunk_bytes;
        let mut figures = figures![
            "1:chunk_size" => chunk_bytes,
            "1:chunks_per_page" => page_bytes / chunk_bytes,
            "1:total_pages" => counts["segments"] - counts["free_segments"].min(counts["segments"]),
            "1:total_chunks" => items + free_chunks,
            "1:used_chunks" => items,
            "1:free_chunks" => free_chunks,
            "1:free_chunks_end" => 0,
        ];
        let commands =
            "get_hits cmd_set delete_hits incr_hits decr_hits cas_hits cas_badval touch_hits";
        figures.extend(
            commands.split(' ').map(|name| (format!("1:{name}"), counts[name].to_string())),
        );
        if items == 0 {
            figures.clear();
        }
        figures.extend(figures![
            "active_slabs" => u8::from(items > 0),
            "total_malloced" => counts["held_bytes"],
        ]);
        figures
    }

    fn connections(&self) -> Figures {
        let mut figures = Figures::new();
        for (number, listener) in self.shared.listeners.iter().enumerate() {
            figures.push((format!("{number}:addr"), listener.name.clone()));
            figures.push((format!("{number}:state"), "conn_listening".into()));
        }
        self.shared.connection_list.describe(self.shared.listeners.len() as u64, &mut figures);
        figures
    }
}
