//! The thread that cleans a heap. While clients write it polls, so that they never pay for waking
//! it. Once they pause it sleeps on the doorbell.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use kv_heap::RaisedFlag;
use kv_store::{CleanOutcome, SCRATCH_BYTES, Settings, Store, Writer};
use tracing::warn;

use super::budget::Budget;
use super::cleaner_stats::{CleanerStats, CpuMeter};
use super::heap::Heap;
use super::helpers::Helpers;
use super::huge_pages;
use super::spec::PoolSpec;

const SHORTEST_PAUSE: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(8);
const BLOCKED_PAUSE: Duration = Duration::from_millis(100);
/// How long clients must pause before the cleaner sleeps, and how often it sweeps until then.
const QUIET_PERIOD: Duration = Duration::from_secs(1);
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

/// Stops when dropped.
pub struct Cleaner {
    heap: Arc<Heap>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Cleaner {
    pub fn start(
        heap: Arc<Heap>,
        spec: &PoolSpec,
        stats: Arc<CleanerStats>,
        budget: Arc<Budget>,
    ) -> Result<Self> {
        let PoolSpec { settings, cleaners: threads, .. } = *spec;
        let stop = Arc::new(AtomicBool::new(false));
        let (started, has_started) = mpsc::channel();
        let run = {
            let (heap, stop) = (heap.clone(), stop.clone());
            move || {
                let alive_flag = heap.store.keeper().raise();
                let alive_flag = alive_flag
                    .inspect_err(|error| {
                        warn!("no robust futexes, so calls will be slower: {error}")
                    })
                    .ok();
                let _ = started.send(());
                let (store, mut scratch) = (&heap.store, vec![0; SCRATCH_BYTES]);
                CleanerLoop {
                    store,
                    writer: store.writer(&heap.caller(), &mut scratch),
                    alive_flag,
                    settings,
                    stop: &stop,
                    meter: CpuMeter::new(&stats),
                    helpers: Helpers::start(threads - 1, &heap, &stats),
                    stats: &stats,
                    budget: &budget,
                }
                .run();
            }
        };
        let thread = thread::Builder::new()
            .name("cleaner".into())
            .spawn(run)
            .context("cannot start the cleaner")?;
        has_started.recv()?;
        huge_pages::collapse_in_background(Arc::downgrade(&heap));
        Ok(Self { heap, stop, thread: Some(thread) })
    }
}

impl Drop for Cleaner {
    fn drop(&mut self) {
        // Pairs with the load in `sleep`. We store this and then ring, and the cleaner marks the
        // doorbell and then loads this, so it either sees the flag or is woken.
        self.stop.store(true, SeqCst);
        self.heap.store.doorbell().ring_loudly();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

struct CleanerLoop<'a> {
    store: &'a Store,
    writer: Writer<'a>,
    alive_flag: Option<RaisedFlag<'a>>,
    settings: Settings,
    stop: &'a AtomicBool,
    stats: &'a CleanerStats,
    budget: &'a Budget,
    meter: CpuMeter<'a>,
    helpers: Helpers,
}

impl CleanerLoop<'_> {
    fn run(&self) {
        let (mut pause, mut activity) = (SHORTEST_PAUSE, self.store.activity());
        let (mut active_at, mut next_sweep) = (Instant::now(), Instant::now());
        while !self.stop.load(Relaxed) {
            self.stats.rounds.fetch_add(1, Relaxed);
            let now = Instant::now();
            if activity != self.store.activity() {
                (activity, active_at, pause) = (self.store.activity(), now, SHORTEST_PAUSE);
                self.budget.wake_memory_manager();
            }
            if now >= next_sweep {
                self.sweep();
                // A huge heap takes long to sweep, and cleaning comes first.
                next_sweep = now + QUIET_PERIOD.max(now.elapsed() * 50);
            }
            if self.store.cleaning_lags() {
                self.helpers.wake();
            }
            // Under sharp pressure, sparing hot items would take the CPU that the memory manager needs.
            let sheds =
                self.budget.is_pressing(self.store.held_bytes()) && self.store.cleaning_lags();
            let outcome = if sheds { self.writer.shed(true) } else { self.writer.clean() };
            let longest = match outcome {
                Ok(CleanOutcome::Done { .. }) => continue,
                Ok(CleanOutcome::Idle { .. }) if now > active_at + QUIET_PERIOD => {
                    if self.sleep() {
                        active_at = Instant::now();
                    }
                    continue;
                }
                _ if now > active_at + QUIET_PERIOD => BLOCKED_PAUSE,
                _ => LONGEST_PAUSE,
            };
            thread::sleep(pause);
            pause = longest.min(pause * 2);
        }
    }

    /// Also writes again what only the bookkeeper knows, in case it was damaged.
    fn sweep(&self) {
        if let Some(alive_flag) = &self.alive_flag {
            alive_flag.renew();
        }
        self.store.configure(self.settings);
        let _ = self.writer.sweep();
        self.meter.update();
    }

    /// Returns whether a client rang. Its load of `stop` pairs with the store in `Cleaner::drop`.
    fn sleep(&self) -> bool {
        self.sweep();
        self.store.doorbell().sleep(|| match self.writer.clean() {
            Ok(CleanOutcome::Idle { until }) if !self.stop.load(SeqCst) => {
                until.map_or(LONGEST_SLEEP, |second| time_until(self.store.clock().to_wall(second)))
            }
            _ => Duration::ZERO,
        })
    }
}

/// A little longer, since the clock that items expire by lags by up to a tick.
fn time_until(second: u32) -> Duration {
    let moment = SystemTime::UNIX_EPOCH + Duration::from_secs(second.into());
    moment.duration_since(SystemTime::now()).unwrap_or_default().min(LONGEST_SLEEP)
        + Duration::from_millis(10)
}
