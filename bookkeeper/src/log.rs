//! The log, on standard error.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use tracing::callsite::Identifier;
use tracing::{Level, Metadata};
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

static VERBOSITY: AtomicU32 = AtomicU32::new(0);

thread_local! {
    /// While [`Said::during`] runs, with whether the work is a repeat.
    static SAID: RefCell<Option<(Said, bool)>> = const { RefCell::new(None) };
}

/// Which kinds of message some work has logged, so that it can be repeated without flooding the log.
#[derive(Default)]
pub struct Said {
    before: HashSet<Identifier>,
    now: HashSet<Identifier>,
}

impl Said {
    /// A repeat logs only the kinds of message that no earlier run has.
    pub fn during<T>(&mut self, is_repeat: bool, work: impl FnOnce() -> T) -> T {
        SAID.set(Some((std::mem::take(self), is_repeat)));
        let result = work();
        *self = SAID.take().unwrap_or_default().0;
        self.before.extend(self.now.drain());
        result
    }
}

fn is_news(event: &Metadata<'_>) -> bool {
    let is_news = |current: &RefCell<Option<(Said, bool)>>| {
        let Some((said, is_repeat)) = &mut *current.borrow_mut() else { return true };
        said.now.insert(event.callsite());
        !(*is_repeat && said.before.contains(&event.callsite()))
    };
    SAID.try_with(is_news).unwrap_or(true)
}

pub fn start() {
    let wanted = dynamic_filter_fn(|event, _| {
        verbosity() > 0 || *event.level() <= Level::INFO && is_news(event)
    });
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
