//! The thread that waits for the wall clock to be stepped.

use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tracing::warn;

use crate::pools::Pools;

pub fn watch(pools: Arc<Pools>) -> Result<()> {
    let timer = TimerFd::new(ClockId::CLOCK_REALTIME, TimerFlags::TFD_CLOEXEC)
        .context("cannot watch the clock")?;
    // It never fires, but a step cancels the wait.
    let never = Expiration::OneShot(TimeSpec::new(u32::MAX.into(), 0));
    let flags = TimerSetTimeFlags::TFD_TIMER_ABSTIME | TimerSetTimeFlags::TFD_TIMER_CANCEL_ON_SET;
    let run = move || {
        loop {
            // Setting it reports a step that came since the last wait, and succeeds all the same.
            let _ = timer.set(never, flags);
            for running in pools.all() {
                running.pool.newest().follow_clock(false);
            }
            if let Err(error) = timer.wait() {
                warn!("cannot watch the clock: {error}");
                return;
            }
        }
    };
    thread::Builder::new().name("clock".into()).spawn(run).context("cannot start a thread")?;
    Ok(())
}
