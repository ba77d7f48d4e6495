//! More threads for cleaning. They sleep until the first cleaner falls behind.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use kv_store::{CleanOutcome, SCRATCH_BYTES};

use super::cleaner_stats::{CleanerStats, CpuMeter};
use super::heap::Heap;

/// They stop when this is dropped.
pub struct Helpers {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Helpers {
    /// The cache works with fewer, so a thread that cannot be started is left out.
    pub fn start(count: usize, heap: &Arc<Heap>, stats: &Arc<CleanerStats>) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let spawn = |_| {
            let (heap, stats, stop) = (heap.clone(), stats.clone(), stop.clone());
            thread::Builder::new()
                .name("helper".into())
                .spawn(move || help(&heap, &stats, &stop))
                .ok()
        };
        Self { threads: (0..count).filter_map(spawn).collect(), stop }
    }

    pub fn wake(&self) {
        for helper in &self.threads {
            helper.thread().unpark();
        }
    }
}

impl Drop for Helpers {
    fn drop(&mut self) {
        // `unpark` publishes this to the thread that it wakes.
        self.stop.store(true, Relaxed);
        self.wake();
        for helper in self.threads.drain(..) {
            let _ = helper.join();
        }
    }
}

fn help(heap: &Heap, stats: &CleanerStats, stop: &AtomicBool) {
    let (mut scratch, meter) = (vec![0; SCRATCH_BYTES], CpuMeter::new(stats));
    let writer = heap.store.writer(&heap.caller(), &mut scratch);
    while !stop.load(Relaxed) {
        let has_cleaned =
            heap.store.cleaning_lags() && matches!(writer.clean(), Ok(CleanOutcome::Done { .. }));
        if !has_cleaned {
            meter.update();
            thread::park();
        }
    }
}
