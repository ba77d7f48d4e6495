//! The log, on standard error.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

static VERBOSITY: AtomicU32 = AtomicU32::new(0);

pub fn start() {
    let wanted = dynamic_filter_fn(|event, _| *event.level() <= Level::INFO || verbosity() > 0);
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_max_level(Level::DEBUG)
        .log_internal_errors(false)
        .finish()
        .with(wanted)
        .init();
}

pub fn verbosity() -> u32 {
    VERBOSITY.load(Relaxed)
}

pub fn set_verbosity(level: u32) {
    VERBOSITY.store(level, Relaxed);
}
