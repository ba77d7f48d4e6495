//! The commands that reach past the store.

use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use kv_protocol::{Figures, StatsGroup};
use kv_store::{Geometry, Store};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::Shared;
use crate::size::MIB;

/// A connection that waits for its result asks far more often than this.
const ABANDONED: Duration = Duration::from_secs(1);

/// A change of size that is under way, or whose result nobody has fetched.
pub(super) struct Resize {
    mib: u32,
    asked_at: Instant,
    thread: JoinHandle<anyhow::Result<()>>,
}

pub(super) struct Host<'a> {
    pub shared: &'a Shared,
    pub store: &'a Store,
}

impl kv_protocol::Host for Host<'_> {
    fn stats(&self, group: StatsGroup) -> Figures {
        self.figures(group)
    }

    fn reset_stats(&self) {
        self.reset_figures();
    }

    fn set_verbosity(&self, level: u32) {
        crate::log::set_verbosity(level);
    }

    fn set_memory_limit(&self, mib: u32) -> Poll<Result<(), String>> {
        let mut resize = self.shared.resize.lock();
        resize.take_if(|resize| {
            resize.mib != mib
                && resize.thread.is_finished()
                && resize.asked_at.elapsed() > ABANDONED
        });
        if let Some(ours) = resize.as_mut().filter(|resize| resize.mib == mib) {
            ours.asked_at = Instant::now();
        }
        if let Some(ended) =
            resize.take_if(|resize| resize.mib == mib && resize.thread.is_finished())
        {
            self.shared.wake_workers();
            let result = ended.thread.join().map_err(|_| "the resize panicked")?;
            return Poll::Ready(result.map_err(|error| format!("{error:#}")));
        }
        if resize.is_none() {
            let geometry = Geometry::new(mib as usize * MIB).map_err(|error| error.to_string())?;
            if geometry.heap_bytes == self.store.geometry().heap_bytes && !self.store.is_retired() {
                return Poll::Ready(Ok(()));
            }
            let pool = self.shared.pool.clone();
            let thread = thread::Builder::new().spawn(move || pool.set_size(geometry.heap_bytes));
            *resize = Some(Resize {
                mib,
                asked_at: Instant::now(),
                thread: thread.map_err(|error| error.to_string())?,
            });
        }
        Poll::Pending
    }

    fn shut_down(&self) {
        let _ = kill(Pid::this(), Signal::SIGINT);
    }
}
