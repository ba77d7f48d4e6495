//! The thread that decides how much memory there is, and which pool gets it.

mod elastic;
mod gain;
mod reserve;
mod shares;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use anyhow::Result;
use kv_control::DEFAULT_POOL;
use parking_lot::Mutex;

use crate::memory::Memory;
use crate::pool::{OVERHEAD_SEGMENTS, Sharing};
use crate::pools::{Entry, Pools, RunningPool};
use elastic::Elastic;
use gain::Estimate;
use reserve::Reserve;
use shares::Claim;

const LONGEST_TICK: Duration = Duration::from_millis(50);
/// How often gains are measured, and memory moves between pools.
const REBALANCE_PERIOD: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
enum Ceiling {
    /// Not all pools have been started yet.
    Unknown,
    DefaultHeap,
    Bytes(usize),
}

pub struct Governor {
    ceiling: Arc<Mutex<Ceiling>>,
    thread: Thread,
}

struct Account {
    heap_id: u64,
    share: usize,
    /// Of what more would gain it.
    estimate: Estimate,
}

struct GovernorLoop {
    pools: Arc<Pools>,
    folder: PathBuf,
    elastic: Option<(Memory, Elastic)>,
    accounts: HashMap<String, Account>,
    reserve: Reserve,
    rebalanced_at: Instant,
}

impl Governor {
    pub fn start(pools: Arc<Pools>, folder: PathBuf) -> Result<Self> {
        let ceiling = Arc::new(Mutex::new(Ceiling::Unknown));
        let mut governor_loop = GovernorLoop {
            pools,
            folder,
            elastic: None,
            accounts: HashMap::new(),
            reserve: Reserve::default(),
            rebalanced_at: Instant::now(),
        };
        let its_ceiling = ceiling.clone();
        let run = move || {
            loop {
                let ceiling = *its_ceiling.lock();
                match governor_loop.tick(ceiling) {
                    Some(pause) => thread::park_timeout(pause),
                    None => thread::park(),
                }
            }
        };
        let thread = thread::Builder::new().name("governor".into()).spawn(run)?.thread().clone();
        Ok(Self { ceiling, thread })
    }

    /// Call after any change of the pools or their settings. `None`
    /// stands for the default heap's size.
    pub fn reconsider(&self, ceiling: Option<usize>) {
        *self.ceiling.lock() = ceiling.map_or(Ceiling::DefaultHeap, Ceiling::Bytes);
        self.wake();
    }

    /// Call when a pool has come up.
    pub fn wake(&self) {
        self.thread.unpark();
    }
}

impl GovernorLoop {
    /// Returns when to look again, unless there is nothing to share.
    fn tick(&mut self, ceiling: Ceiling) -> Option<Duration> {
        let (running_pools, down_pools) = self.pools.by_state();
        let sharing = running_pools.first()?.spec.read().sharing;
        if sharing == Sharing::Alone {
            return None;
        }
        let ceiling = match ceiling {
            Ceiling::Unknown => return None,
            Ceiling::DefaultHeap => self.default_heap_bytes(&running_pools)?,
            Ceiling::Bytes(bytes) => bytes,
        };
        // While a larger limit is being applied, the first heaps have already grown to it.
        let sizes = running_pools.iter().map(|it| it.pool.newest().store.geometry().heap_bytes);
        let ceiling = sizes.fold(ceiling, usize::max);
        let kept = self.reserve.measure(&down_pools);
        if kept.has_any_left {
            self.accounts.clear();
        }
        let first_share = ceiling / (running_pools.len() + down_pools.len());
        let ceiling = ceiling.saturating_sub(kept.bytes);
        let elapsed = self.rebalanced_at.elapsed();
        let period = if elapsed >= REBALANCE_PERIOD { Some(elapsed) } else { None };
        self.accounts.retain(|name, _| running_pools.iter().any(|running| running.name == *name));
        let mut claims: Vec<_> =
            running_pools.iter().map(|running| self.claim(running, first_share, period)).collect();
        let held: usize = claims.iter().map(|claim| claim.held).sum();
        let (total, is_urgent, pause) = if sharing == Sharing::Elastic {
            let (memory, elastic) = self
                .elastic
                .get_or_insert_with(|| (Memory::find(&self.folder), Elastic::default()));
            let reading = memory.read();
            let (total, is_urgent) = elastic.step(Instant::now(), held, &reading);
            let total = total.saturating_sub(kept.unused_bytes);
            (total.min(ceiling), is_urgent, reading.safe_pause().min(LONGEST_TICK))
        } else {
            (ceiling, false, LONGEST_TICK)
        };
        // A restore asks for more than it will keep. No items go for that while the machine has it.
        let mut grace = 0;
        if kept.surplus_bytes > 0 && !is_urgent {
            grace = kept.surplus_bytes.min(kv_control::memory::Limits::find().obtainable());
        }
        let harmless: usize = claims.iter().map(Claim::harmless).sum();
        shares::fit(&mut claims, harmless.clamp(total, total + grace));
        if period.is_some() {
            self.rebalanced_at = Instant::now();
            shares::rebalance(&mut claims, total);
        }
        // One pool grows only as fast as the others shrink.
        let mut room = total.saturating_sub(held);
        let is_any_shrinking = running_pools.iter().zip(&claims).any(|(running, claim)| {
            claim.held >= claim.share + segment_bytes(running)
                && !running.pool.budget.cannot_shrink()
        });
        for (running, claim) in running_pools.iter().zip(&claims) {
            let mut budget = claim.share.min(claim.held + room);
            if kept.is_any_opening {
                // Memory that would lie idle here may be what a restore needs next.
                budget = budget.min(claim.held.max(claim.wanted).max(claim.least));
            }
            room -= budget.saturating_sub(claim.held);
            running.pool.budget.set(budget, is_urgent);
            let next = claim.held + segment_bytes(running);
            let will_grow = if budget >= next {
                !running.pool.budget.cannot_grow()
            } else {
                claim.share >= next && is_any_shrinking
            };
            let (heap, is_denied) = (running.pool.newest(), claim.needed >= next && !will_grow);
            heap.store.deny_growth(is_denied);
            // Clients of libkv 0.1 wait long for whatever is shown.
            let shown = if is_denied { claim.share.min(claim.held) } else { claim.share };
            heap.store.show_budget(shown, gain::shown(claim.gain));
            self.accounts.entry(running.name.clone()).and_modify(|it| it.share = claim.share);
        }
        let is_moving = claims.iter().any(|claim| claim.held > claim.share + (2 << 20));
        Some(if is_moving { pause.min(LONGEST_TICK / 10) } else { pause })
    }

    /// While the default pool is down, the others tell how large it was, unless the settings do.
    fn default_heap_bytes(&self, running_pools: &[Arc<RunningPool>]) -> Option<usize> {
        let Entry::Down(down) = self.pools.entry(DEFAULT_POOL)? else {
            return self.pools.default_heap_bytes();
        };
        let sizes = running_pools.iter().map(|it| it.pool.newest().store.geometry().heap_bytes);
        down.config().spec.heap_bytes.or(sizes.max())
    }

    fn claim(
        &mut self,
        running: &RunningPool,
        first_share: usize,
        period: Option<Duration>,
    ) -> Claim {
        let (heap, spec) = (running.pool.newest(), running.spec.read());
        let (geometry, demand) = (heap.store.geometry(), heap.demand());
        let (heap_id, used) = (heap.store.superblock().id, heap.store.used_bytes());
        // After a restart, the split goes on from where it was.
        let start = || Account {
            heap_id,
            share: if heap.items() > 0 { heap.store.held_bytes() } else { first_share },
            estimate: Estimate::default(),
        };
        let account = self.accounts.entry(running.name.clone()).or_insert_with(start);
        let Account { share, estimate, .. } = account;
        if std::mem::replace(&mut account.heap_id, heap_id) != heap_id {
            // A larger heap may have larger segments.
            let overhead = OVERHEAD_SEGMENTS * geometry.segment_bytes() + *share / 32;
            *share = used.clamp(*share, *share + overhead);
        }
        if let Some(period) = period {
            estimate.update(&heap.store, period);
        }
        let least = geometry.least_held_bytes().max(spec.min_bytes).min(geometry.heap_bytes);
        // A store cannot make do with less.
        let needed = if spec.settings.evict { least } else { demand.needed.max(least) };
        // Such a store gets what its fast items need as they come, so a surplus would only lie idle.
        // So it would in a cache that has no fast items at all.
        let placement = heap.store.placement();
        let has_no_use_for_more = heap.store.is_tiered()
            && !placement.by_hotness
            && (!spec.settings.evict || placement.threshold == 0);
        Claim {
            share: *share,
            held: heap.store.held_bytes(),
            used,
            // A larger limit can double every pool's segments, and so what an empty one keeps.
            lendable: (geometry.least_held_bytes() / 2).min(needed.saturating_sub(spec.min_bytes)),
            least,
            needed,
            wanted: demand.wanted,
            most: if has_no_use_for_more { demand.needed.max(least) } else { geometry.heap_bytes },
            gain: spec.weight * estimate.gain,
            is_full: estimate.is_full,
        }
    }
}

fn segment_bytes(running: &RunningPool) -> usize {
    running.pool.newest().store.geometry().segment_bytes()
}
