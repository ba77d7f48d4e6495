//! `cache_memlimit`. A resize takes long, so it gets a thread, which the connection polls.

use std::sync::Arc;
use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use kv_store::{Geometry, Store};
use parking_lot::Mutex;

use crate::limits;
use crate::pool::Pool;
use crate::size::MIB;

/// A connection that waits for its result asks far more often than this.
const ABANDONED: Duration = Duration::from_secs(1);

/// Runs one resize at a time.
#[derive(Default)]
pub struct Resizer(Mutex<Option<Resize>>);

/// A change of size that is under way, or whose result nobody has fetched.
struct Resize {
    mib: u32,
    asked_at: Instant,
    thread: JoinHandle<anyhow::Result<()>>,
}

impl Resizer {
    /// `store` is the caller's view of the pool. `on_end` is called when a resize has ended.
    pub fn poll(
        &self,
        mib: u32,
        pool: &Arc<Pool>,
        store: &Store,
        on_end: impl FnOnce(),
    ) -> Poll<Result<(), String>> {
        let mut current = self.0.lock();
        if let Some(mut resize) = current.take() {
            let (is_ours, has_ended) = (resize.mib == mib, resize.thread.is_finished());
            if is_ours && has_ended {
                on_end();
                let result = resize.thread.join().map_err(|_| "the resize panicked")?;
                return Poll::Ready(result.map_err(|error| limits::explain(&error)));
            }
            if is_ours {
                resize.asked_at = Instant::now();
            }
            let is_abandoned = has_ended && resize.asked_at.elapsed() > ABANDONED;
            if !is_abandoned {
                *current = Some(resize);
                return Poll::Pending;
            }
        }
        let geometry = Geometry::new(mib as usize * MIB).map_err(|error| error.to_string())?;
        if geometry.heap_bytes == store.geometry().heap_bytes && !store.is_retired() {
            return Poll::Ready(Ok(()));
        }
        let pool = pool.clone();
        let thread = thread::Builder::new().spawn(move || {
            super::preemption::drop_inherited_policy();
            pool.set_size(geometry.heap_bytes)
        });
        let thread = thread.map_err(|error| error.to_string())?;
        *current = Some(Resize { mib, asked_at: Instant::now(), thread });
        Poll::Pending
    }
}
