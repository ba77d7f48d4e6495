//! Why a pool is down, and what its clients are told.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::limits;

/// How long anyone waits for a pool that is being opened. Clients give up after five seconds.
pub const OPENING_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, PartialEq, Eq)]
pub struct Failure {
    pub text: String,
    /// Whether it concerns this pool alone, and is no mistake in the settings.
    pub is_tolerable: bool,
}

pub struct Outage {
    pool: String,
    began: Instant,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    failure: Option<Failure>,
    /// When the attempt that is under way began, or was asked for.
    attempt_began: Option<Instant>,
    /// The only pool of its bookkeeper has nothing to hold up, so its clients may wait.
    is_alone: bool,
    is_over: bool,
}

impl Outage {
    pub fn new(pool: &str, is_alone: bool) -> Self {
        let began = Instant::now();
        let state = State { failure: None, attempt_began: Some(began), is_alone, is_over: false };
        Self { pool: pool.into(), began, state: state.into(), changed: Condvar::new() }
    }

    /// That of the last attempt that has ended.
    pub fn failure(&self) -> Option<Failure> {
        self.state.lock().failure.clone()
    }

    pub fn is_being_tried(&self) -> bool {
        self.state.lock().attempt_began.is_some()
    }

    pub fn is_over(&self) -> bool {
        self.state.lock().is_over
    }

    pub fn cause(&self) -> String {
        let (state, pool) = (self.state.lock(), &self.pool);
        let waited = state.attempt_began.map_or(Duration::ZERO, |began| began.elapsed());
        let opening = format!(
            "has been opening its backup for {} s; the bookkeeper's log shows the progress of a \
             restore, and if there is none, the backup's disk does not answer",
            waited.as_secs()
        );
        match state.failure.as_ref().map(|failure| limits::explain(&failure.text)) {
            None => format!("pool {pool} {opening}"),
            Some(text) if waited < OPENING_WAIT => format!("pool {pool} is down: {text}"),
            Some(text) => format!("pool {pool} {opening}. Before that: {text}"),
        }
    }

    /// Waits for as long as the first attempt may yet end in good time, and `gives_up` is false.
    /// Returns whether the outage is over. If the only pool fails, the bookkeeper ends, and must not
    /// seem to be up by answering first.
    pub fn hold_client(&self, gives_up: impl Fn() -> bool) -> bool {
        let mut state = self.state.lock();
        while !state.is_over
            && (state.is_alone || state.failure.is_none() && self.began.elapsed() < OPENING_WAIT)
            && !gives_up()
        {
            self.changed.wait_for(&mut state, OPENING_WAIT / 20);
        }
        state.is_over
    }

    /// Waits for the attempt that is under way, unless it has taken long already.
    pub fn await_attempt(&self) {
        let mut state = self.state.lock();
        if let Some(began) = state.attempt_began {
            let goes_on = |state: &mut State| state.attempt_began.is_some();
            self.changed.wait_while_until(&mut state, goes_on, began + OPENING_WAIT);
        }
    }

    /// Whether anyone has been told of it.
    pub(super) fn is_noticeable(&self) -> bool {
        let state = self.state.lock();
        !state.is_alone && (state.failure.is_some() || self.began.elapsed() > OPENING_WAIT)
    }

    /// Makes those that are held see whether they give up.
    pub(super) fn wake_clients(&self) {
        let _state = self.state.lock();
        self.changed.notify_all();
    }

    pub(super) fn set_alone(&self, is_alone: bool) {
        self.state.lock().is_alone = is_alone;
    }

    pub(super) fn begin_attempt(&self) {
        self.state.lock().attempt_began.get_or_insert_with(Instant::now);
    }

    /// Returns whether that is news.
    pub(super) fn fail(&self, failure: &Failure) -> bool {
        let mut state = self.state.lock();
        state.attempt_began = None;
        self.changed.notify_all();
        state.failure.replace(failure.clone()).as_ref() != Some(failure)
    }

    /// The pool is up, or no longer wanted.
    pub(super) fn end(&self) {
        let mut state = self.state.lock();
        (state.is_over, state.attempt_began, state.failure) = (true, None, None);
        self.changed.notify_all();
    }
}
