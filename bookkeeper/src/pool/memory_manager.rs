//! The thread that keeps a heap within its budget, and its items in the right tier.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kv_store::{CleanOutcome, SCRATCH_BYTES, Writer};
use tracing::warn;

use super::budget::{Budget, Step};
use super::heap::Heap;
use super::spec::{PoolSpec, Sharing};
use super::tier::TierMover;
use crate::size::MIB;

const PAUSE: Duration = Duration::from_millis(50);
const BLOCKED_PAUSE: Duration = Duration::from_millis(1);
const STRAY_PAGES_PERIOD: Duration = Duration::from_secs(1);
/// The budget is read again after each step.
const GROWTH_STEP_BYTES: usize = 4 * MIB;

/// A late reader may touch a segment that was given back, and a full file system would kill it.
const FILE_SYSTEM_MARGIN_BYTES: usize = 4 * MIB;

/// Stops when dropped.
pub(super) struct MemoryManager {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl MemoryManager {
    /// `None` if the heap has no need of one.
    pub fn start(heap: Arc<Heap>, spec: &PoolSpec, budget: &Arc<Budget>) -> Result<Option<Self>> {
        if spec.sharing == Sharing::Alone && spec.slow.is_none() && heap.holds_all() {
            return Ok(None);
        }
        let stop = Arc::new(AtomicBool::new(false));
        let (its_stop, its_budget, sharing, placement) =
            (stop.clone(), budget.clone(), spec.sharing, spec.placement);
        let (min_bytes, (started, has_started)) = (spec.min_bytes, std::sync::mpsc::channel());
        let run = move || {
            let mut scratch = vec![0; SCRATCH_BYTES];
            let writer = heap.store.writer(&heap.caller(), &mut scratch);
            let mut mover = heap.store.is_tiered().then(|| TierMover::new(&heap.store, placement));
            let (budget, strays_freed_at) = (&*its_budget, Instant::now());
            let mut follower = BudgetFollower {
                heap: &heap,
                budget,
                sharing,
                min_bytes,
                strays_freed_at,
                has_warned: false,
            };
            let _ = started.send(());
            while !its_stop.load(Relaxed) {
                let pause = follower.step(&writer);
                // Items move between tiers only while the heap's size needs no work.
                if pause == PAUSE && mover.as_mut().is_some_and(|mover| mover.step(&writer)) {
                    continue;
                }
                thread::park_timeout(pause);
            }
        };
        let thread = thread::Builder::new()
            .name("memory".into())
            .spawn(run)
            .context("cannot start a thread")?;
        has_started.recv()?;
        budget.set_memory_manager(thread.thread().clone());
        Ok(Some(Self { stop, thread: Some(thread) }))
    }
}

impl Drop for MemoryManager {
    fn drop(&mut self) {
        // `unpark` publishes this to the thread that it wakes.
        self.stop.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

struct BudgetFollower<'a> {
    heap: &'a Heap,
    budget: &'a Budget,
    sharing: Sharing,
    min_bytes: usize,
    strays_freed_at: Instant,
    has_warned: bool,
}

impl BudgetFollower<'_> {
    fn goal(&self, held: usize) -> usize {
        match (self.sharing, self.budget.bytes()) {
            (Sharing::Alone, _) => self.heap.store.geometry().heap_bytes,
            (_, 0) => held,
            (Sharing::Fixed, budget) => budget,
            (Sharing::Elastic, budget) => {
                let wanted = self.heap.demand().wanted.max(self.min_bytes);
                held.clamp(wanted, 2 * wanted).min(budget)
            }
        }
    }

    /// Returns how long to wait before the next step.
    fn step(&mut self, writer: &Writer<'_>) -> Duration {
        let (held, segment) =
            (self.heap.store.held_bytes(), self.heap.store.geometry().segment_bytes());
        let goal = self.goal(held);
        let result = if held + segment <= goal {
            self.grow(held, goal)
        } else if held >= goal + segment {
            self.shrink(held, writer)
        } else {
            Ok(Step::Arrived)
        };
        if let Err(error) = &result
            && !std::mem::replace(&mut self.has_warned, true)
        {
            warn!("{:?} cannot follow its budget: {error}", self.heap.path());
        }
        let step =
            result.unwrap_or(if held < goal { Step::CannotGrow } else { Step::CannotShrink });
        self.budget.report(step);
        match step {
            Step::Moved => Duration::ZERO,
            Step::Blocked => BLOCKED_PAUSE,
            Step::Arrived | Step::CannotGrow | Step::CannotShrink => self.free_stray_pages(),
        }
    }

    fn grow(&self, held: usize, goal: usize) -> io::Result<Step> {
        let mut bytes = GROWTH_STEP_BYTES;
        if self.sharing != Sharing::Alone {
            bytes = bytes.min(self.heap.free_disk_bytes().saturating_sub(FILE_SYSTEM_MARGIN_BYTES));
        }
        self.heap.grow_to(goal.min(held + bytes))?;
        Ok(if self.heap.store.held_bytes() > held { Step::Moved } else { Step::CannotGrow })
    }

    fn shrink(&self, held: usize, writer: &Writer<'_>) -> io::Result<Step> {
        if let Some(range) = writer.give_up_segment() {
            self.heap.release(range)?;
            return Ok(Step::Moved);
        }
        Ok(match writer.shed(self.budget.is_pressing(held)) {
            Ok(CleanOutcome::Done { .. }) => Step::Moved,
            Ok(CleanOutcome::Blocked { .. }) => Step::Blocked,
            _ => Step::CannotShrink,
        })
    }

    /// Now and then, frees the pages that late readers have left. Returns the usual pause.
    fn free_stray_pages(&mut self) -> Duration {
        if self.sharing != Sharing::Alone && self.strays_freed_at.elapsed() > STRAY_PAGES_PERIOD {
            self.strays_freed_at = Instant::now();
            let _ = self.heap.match_file_to_segments();
        }
        PAUSE
    }
}
