//! Which rounds enough replicas have, and how far behind the others are.

use std::time::SystemTime;

use tracing::{error, info};

use super::Log;
use crate::replica::{Replica, State};
use crate::{Error, ReplicaState, ReplicaStatus};

const MOST_UNCONFIRMED: usize = 1024;

pub(super) struct Round {
    number: u64,
    position: u64,
    /// The millisecond, since 1970, from which its changes have been waiting.
    since: u64,
}

impl Replica {
    fn is_complete(&self) -> bool {
        self.is_sound && self.lacks.is_empty()
    }
}

impl Log {
    pub(super) fn confirm_in_step(&mut self) {
        let position = self.position();
        let in_step = self.replicas.iter_mut().filter(|replica| replica.is_in_step());
        in_step.for_each(|replica| replica.confirm(position));
    }

    /// Says that the log, as synced, has every change from before the round of this number.
    pub(crate) fn end_round(&mut self, number: u64) {
        let position = self.position();
        match self.unconfirmed.back_mut() {
            Some(last) if last.position == position => last.number = number,
            _ => self.unconfirmed.push_back(Round { number, position, since: unix_millis() }),
        }
        if self.unconfirmed.len() > MOST_UNCONFIRMED
            && let Some(merged) = self.unconfirmed.remove(MOST_UNCONFIRMED / 2)
        {
            self.unconfirmed[MOST_UNCONFIRMED / 2].since = merged.since;
        }
    }

    fn quorum(&self) -> usize {
        self.rules.quorum.unwrap_or(usize::MAX).clamp(1, self.voters().len())
    }

    /// The latest round that enough replicas have. A replica counts only while it is complete.
    pub(crate) fn take_confirmed(&mut self) -> Option<u64> {
        let has = |replica: &Replica, round: &Round| {
            replica.is_complete() && replica.confirmed >= round.position
        };
        let is_confirmed = |round: &&Round| {
            self.voters().iter().filter(|replica| has(replica, round)).count() >= self.quorum()
        };
        let latest = self.unconfirmed.iter().rfind(is_confirmed).map(|round| round.number);
        while let Some(oldest) = self.unconfirmed.front()
            && self.replicas.iter().all(|replica| has(replica, oldest))
        {
            self.unconfirmed.pop_front();
        }
        latest
    }

    /// Why too few replicas are left to confirm a sync.
    pub(crate) fn missing_quorum(&self) -> Option<Error> {
        let mut failures = self.voters().iter().filter_map(Replica::failure);
        failures.nth(self.voters().len() - self.quorum())
    }

    fn lag_of(&self, replica: &Replica) -> Option<u64> {
        let lacked = self.unconfirmed.iter().find(|round| round.position > replica.confirmed);
        lacked.map(|round| unix_millis().saturating_sub(round.since))
    }

    /// Publishes each replica's status.
    pub(super) fn show(&self) {
        self.monitor.show(self.replicas.iter().map(|replica| self.status_of(replica)).collect());
    }

    fn status_of(&self, replica: &Replica) -> ReplicaStatus {
        let cause = replica.failure().map(|error| error.to_string());
        let state = match replica.state {
            _ if cause.is_some() => ReplicaState::Failed,
            _ if !replica.is_complete() || self.history.is_incomplete => ReplicaState::CatchingUp,
            State::InStep(_) => ReplicaState::InStep,
            _ => ReplicaState::Following,
        };
        let free_bytes = replica.findings.lock().free_bytes;
        ReplicaStatus {
            location: replica.location.to_string_lossy().into(),
            lag_ms: self.lag_of(replica).unwrap_or(0),
            is_nearly_full: free_bytes.is_some_and(|free| free < 2 * self.reserve_bytes),
            state,
            cause,
        }
    }

    /// Logs what has changed about the replicas. Returns how many are incomplete or have failed, and
    /// the age of the oldest change that any lacks.
    pub(crate) fn report(&mut self) -> (usize, Option<u64>) {
        self.show();
        for (replica, reported) in self.replicas.iter().zip(&mut self.reported) {
            let failure = replica.failure().filter(|error| !error.is_disturbance());
            // Sizes and times in the text change from one attempt to the next.
            let kind = failure.as_ref().map(|it| (std::mem::discriminant(it), it.errno()));
            match (&failure, std::mem::replace(reported, kind)) {
                (Some(error), before) if before != *reported => {
                    error!("the replica {:?} has failed: {error}", replica.location)
                }
                (None, Some(_)) => info!("the replica {:?} works again", replica.location),
                _ => {}
            }
        }
        let is_behind = |replica: &&Replica| !replica.is_complete() || replica.failure().is_some();
        let lag = self.replicas.iter().filter_map(|replica| self.lag_of(replica)).max();
        (self.replicas.iter().filter(is_behind).count(), lag)
    }
}

fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}
