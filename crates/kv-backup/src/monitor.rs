//! What other threads may know of a backup. It never waits for a disk.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// How long a backup that is told to stop still waits for a disk that does not answer.
const LAST_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaStatus {
    pub location: String,
    pub state: ReplicaState,
    /// The age of the oldest change that it lacks.
    pub lag_ms: u64,
    /// Whether its disk is too full for the reserve, or soon for the log.
    pub is_nearly_full: bool,
    /// Why it has failed.
    pub cause: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReplicaState {
    /// It takes each round as that is written.
    InStep,
    /// It is complete, and is copied to in the background.
    Following,
    /// It cannot be restored from yet, or only to an earlier moment.
    CatchingUp,
    Failed,
}

#[derive(Clone, Default)]
pub struct Monitor(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    replicas: Vec<ReplicaStatus>,
    /// The age in milliseconds of the oldest change that is not in the log, and when it had that age.
    backlog: Option<(u64, Instant)>,
    is_stopping: bool,
}

impl Monitor {
    pub fn replicas(&self) -> Vec<ReplicaStatus> {
        let state = self.0.lock();
        let least = state.backlog.map_or(0, |(age, at)| age + at.elapsed().as_millis() as u64);
        let with_backlog =
            |it: &ReplicaStatus| ReplicaStatus { lag_ms: it.lag_ms.max(least), ..it.clone() };
        state.replicas.iter().map(with_backlog).collect()
    }

    pub(crate) fn show_backlog(&self, age_millis: Option<u64>) {
        self.0.lock().backlog = age_millis.map(|age| (age, Instant::now()));
    }

    pub(crate) fn show(&self, replicas: Vec<ReplicaStatus>) {
        self.0.lock().replicas = replicas;
    }

    pub fn stop(&self) {
        self.0.lock().is_stopping = true;
    }

    pub fn is_stopping(&self) -> bool {
        self.0.lock().is_stopping
    }

    /// Whether a step that has taken so long is to be given up.
    pub(crate) fn gives_up(&self, waited: Duration) -> bool {
        waited > LAST_WAIT && self.is_stopping()
    }
}
