//! A pool that is wanted but not in service, because its backup is being opened or cannot be.
//!
//! Each has a thread that opens it, again and again if need be. Only that thread waits for the
//! backup's disk, and it holds no lock meanwhile.

mod outage;
mod refuser;
mod retry;

use std::sync::Arc;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result};
use kv_control::DEFAULT_POOL;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tracing::{error, info, warn};

pub use outage::{OPENING_WAIT, Outage};

use crate::config::PoolConfig;
use crate::log::Said;
use crate::pool::{Heap, Pool, PoolSpec};
use crate::security::Security;
use crate::server::{Listener, Server};
use outage::Failure;
use refuser::Refuser;
use retry::{LOOK_PERIOD, Schedule};

/// Tells the main thread that a pool has come up, failed or changed. It is harmless from anyone else.
pub const NEWS_SIGNAL: Signal = Signal::SIGURG;

pub struct DownPool {
    pub name: String,
    pub outage: Arc<Outage>,
    security: Arc<Security>,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    config: PoolConfig,
    listeners: Vec<Arc<Listener>>,
    refuser: Option<Refuser>,
    fate: Fate,
    is_retry_asked: bool,
    has_thread: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Wanted,
    InService,
    /// It keeps its files.
    Dropped,
    Removed,
}

/// What must be out of the way before the pool's files are touched.
pub enum Before {
    Nothing,
    /// An earlier pool of this name, whose thread may still be at work.
    Namesake(Arc<DownPool>),
    /// The pool was in service until its heap was deleted.
    LostHeap(Arc<Pool>, Option<Server>),
}

pub trait PutInService: Fn(PoolConfig, Arc<Pool>, Vec<Arc<Listener>>) -> Result<()> {}
impl<F: Fn(PoolConfig, Arc<Pool>, Vec<Arc<Listener>>) -> Result<()>> PutInService for F {}

impl DownPool {
    pub fn new(
        config: PoolConfig,
        security: Arc<Security>,
        listeners: Vec<Arc<Listener>>,
    ) -> Arc<Self> {
        let name = config.spec.name.clone();
        let outage = Arc::new(Outage::new(&name, config.is_alone));
        let (refuser, fate) = (None, Fate::Wanted);
        let state =
            State { config, listeners, refuser, fate, is_retry_asked: false, has_thread: false };
        Arc::new(Self { name, outage, security, state: state.into(), changed: Condvar::new() })
    }

    pub fn start(
        self: &Arc<Self>,
        before: Before,
        put_in_service: impl PutInService + Send + 'static,
    ) -> Result<()> {
        let (this, mut state) = (self.clone(), self.state.lock());
        state.refuser = Refuser::start(&state.listeners, &self.security, &self.outage)?;
        let run = move || {
            this.open(before, put_in_service);
            this.state.lock().has_thread = false;
            this.changed.notify_all();
        };
        thread::Builder::new().name("opener".into()).spawn(run).context("cannot start a thread")?;
        state.has_thread = true;
        Ok(())
    }

    pub fn config(&self) -> PoolConfig {
        self.state.lock().config.clone()
    }

    /// Gives the settings back if the pool has come up meanwhile.
    pub fn update(&self, config: PoolConfig) -> Option<PoolConfig> {
        let mut state = self.state.lock();
        if state.fate == Fate::InService {
            return Some(config);
        }
        self.outage.set_alone(config.is_alone);
        if config.spec != state.config.spec {
            self.ask_for_retry(&mut state);
        }
        state.config = config;
        None
    }

    pub fn retry(&self) {
        self.ask_for_retry(&mut self.state.lock());
    }

    /// Closes its sockets, and keeps it from coming up. Does nothing if it has come up already.
    pub fn abandon(&self, fate: Fate) {
        let mut state = self.state.lock();
        if state.fate == Fate::InService {
            return;
        }
        self.outage.end();
        (state.fate, state.refuser, state.listeners) = (fate, None, Vec::new());
        self.changed.notify_all();
    }

    pub fn has_thread(&self) -> bool {
        self.state.lock().has_thread
    }

    /// Call after `abandon`. A heap that is still being filled by then loses its file, which would
    /// otherwise keep its memory after we have exited.
    pub fn await_thread(&self, deadline: Instant) {
        let mut state = self.state.lock();
        self.changed.wait_while_until(&mut state, |state| state.has_thread, deadline);
        if state.has_thread && state.fate != Fate::InService {
            Heap::remove_unpublished(&state.config.spec.path);
        }
    }

    fn ask_for_retry(&self, state: &mut State) {
        if state.fate == Fate::Wanted {
            state.is_retry_asked = true;
            self.outage.begin_attempt();
            self.changed.notify_all();
        }
    }

    fn open(&self, before: Before, put_in_service: impl PutInService) {
        let (mut schedule, mut former) = (Schedule::new(), clear_away(before));
        let (mut next, mut said) = (self.begin_attempt(&mut self.state.lock()), Said::default());
        while let Some(spec) = next {
            let began = Instant::now();
            let opened = said.during(schedule.is_repeat(), || match former.take() {
                Some(pool) => renew(pool),
                None => Pool::start(spec.clone()).map(Arc::new),
            });
            let result = self.take_result(&spec, opened, &put_in_service);
            announce_news();
            if result == Attempt::Failed {
                schedule.note_failure(began.elapsed());
            }
            next = self.await_next_attempt(&mut schedule);
        }
        if let Some(pool) = former {
            pool.retire();
        }
    }

    fn take_result(
        &self,
        spec: &PoolSpec,
        opened: Result<Arc<Pool>>,
        put_in_service: &impl PutInService,
    ) -> Attempt {
        let mut state = self.state.lock();
        let is_outdated = state.fate != Fate::Wanted || state.config.spec != *spec;
        let failure = match &opened {
            _ if is_outdated => None,
            Ok(pool) => self.serve(&mut state, pool, put_in_service).err().map(|it| (it, false)),
            Err(error) => Some((format!("{error:#}"), is_tolerable(spec, error))),
        };
        let attempt = if failure.is_some() { Attempt::Failed } else { Attempt::Over };
        if let Some((text, is_tolerable)) = failure {
            // The only pool takes its bookkeeper with it, which then reports the error.
            if self.outage.fail(&Failure { text, is_tolerable }) && !state.config.is_alone {
                error!("{}", self.outage.cause());
            }
            if state.is_retry_asked {
                self.outage.begin_attempt();
            }
        }
        let fate = state.fate;
        drop(state);
        if let (Ok(pool), true) = (opened, fate != Fate::InService) {
            put_away(&pool, spec, fate);
        }
        attempt
    }

    fn serve(
        &self,
        state: &mut State,
        pool: &Arc<Pool>,
        put_in_service: &impl PutInService,
    ) -> Result<(), String> {
        state.refuser = None;
        if let Err(error) =
            put_in_service(state.config.clone(), pool.clone(), state.listeners.clone())
        {
            state.refuser =
                Refuser::start(&state.listeners, &self.security, &self.outage).unwrap_or(None);
            return Err(format!("{error:#}"));
        }
        if self.outage.is_noticeable() {
            info!("pool {} is up", self.name);
        }
        (state.fate, state.listeners) = (Fate::InService, Vec::new());
        self.outage.end();
        Ok(())
    }

    /// Returns the settings to try, or `None` if there is nothing more to do.
    fn await_next_attempt(&self, schedule: &mut Schedule) -> Option<PoolSpec> {
        let mut state = self.state.lock();
        let must_wait = |state: &mut State| state.fate == Fate::Wanted && !state.is_retry_asked;
        while must_wait(&mut state) {
            let folders = state.config.spec.backup.as_ref().map(|backup| backup.folders.clone());
            let folders = folders.unwrap_or_default();
            if MutexGuard::unlocked(&mut state, || schedule.is_due(&folders)) {
                break;
            }
            self.changed.wait_while_for(&mut state, must_wait, LOOK_PERIOD);
        }
        if state.is_retry_asked {
            *schedule = Schedule::new();
        }
        self.begin_attempt(&mut state)
    }

    fn begin_attempt(&self, state: &mut State) -> Option<PoolSpec> {
        if state.fate != Fate::Wanted {
            return None;
        }
        state.is_retry_asked = false;
        self.outage.begin_attempt();
        Some(state.config.spec.clone())
    }
}

#[derive(PartialEq, Eq)]
enum Attempt {
    Failed,
    /// The pool is up, or its settings have changed meanwhile.
    Over,
}

/// The main thread has the signal blocked, and reads it.
pub fn announce_news() {
    let _ = kill(Pid::this(), NEWS_SIGNAL);
}

/// Returns the pool that has lost its heap, if there is one.
fn clear_away(before: Before) -> Option<Arc<Pool>> {
    match before {
        Before::Nothing => None,
        Before::Namesake(earlier) => {
            earlier.changed.wait_while(&mut earlier.state.lock(), |state| state.has_thread);
            None
        }
        Before::LostHeap(pool, server) => {
            drop(server);
            Some(pool)
        }
    }
}

/// Lets the backup have the lost heap's last changes, and then restores it.
fn renew(pool: Arc<Pool>) -> Result<Arc<Pool>> {
    pool.replace_if_retired().inspect_err(|_| pool.retire())?;
    Ok(pool)
}

fn put_away(pool: &Pool, spec: &PoolSpec, fate: Fate) {
    let result = if fate == Fate::Removed {
        pool.retire();
        Pool::delete_files(&spec.path).map(drop)
    } else {
        pool.close()
    };
    if let Err(error) = result {
        warn!("pool {}: {error:#}", spec.name);
    }
}

fn is_tolerable(spec: &PoolSpec, error: &anyhow::Error) -> bool {
    lacks_size(spec) || is_about_backup(error)
}

/// Without `-m`, a named pool has the size of the default one, which is not known while that is down.
pub fn lacks_size(spec: &PoolSpec) -> bool {
    spec.heap_bytes.is_none() && spec.name != DEFAULT_POOL
}

pub fn is_about_backup(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| cause.is::<kv_backup::Error>())
}
