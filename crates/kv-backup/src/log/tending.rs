//! Moving each replica that is not in step along: a survey, then copies, until it can join.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Log;
use crate::catch_up::{Copied, Held, Target};
use crate::replica::{self, PATIENCE, Replica, State};
use crate::survey::{Shape, Survey};
use crate::{Conflict, Error, pairing};

/// How often a replica on another host is copied to, and how often its files are listed afresh.
const REMOTE_PERIOD: Duration = Duration::from_secs(1);
const REMOTE_SURVEY_PERIOD: Duration = Duration::from_secs(600);
/// How often we look at a replica's thread while it works.
const POLL: Duration = Duration::from_millis(20);
/// A survey, a copy, joining, and one more copy in case the first was not the last.
const MOST_MOVES: usize = 8;

impl Log {
    /// Call between rounds. It waits only for a replica that is about to join.
    /// `is_stuck` says that those in step have no room to go on.
    pub(crate) fn tend(&mut self, limit_bytes: u64, is_stuck: bool) {
        let spares_old_logs = self.history.is_incomplete && !is_stuck;
        for index in 0..self.replicas.len() {
            let mut longest = Duration::ZERO;
            for _ in 0..MOST_MOVES {
                let Some(is_quick) = self.advance(index, longest, limit_bytes, spares_old_logs)
                else {
                    break;
                };
                let is_awaited = is_quick && !self.replicas[index].is_remote;
                longest = if is_awaited { PATIENCE } else { Duration::ZERO };
            }
        }
    }

    /// When [`Log::tend`] or [`Log::resume`] next has something to do.
    pub(crate) fn next_care(&self) -> Option<Instant> {
        if self.written.is_none() {
            return Some(self.resume_at);
        }
        let care = |replica: &Replica| match &replica.state {
            State::InStep(_) => None,
            State::Resting { until } => Some(*until),
            State::Copied { until, .. }
                if replica.is_sound && replica.confirmed == self.position() =>
            {
                Some(*until + REMOTE_SURVEY_PERIOD)
            }
            State::Copied { until, .. } => Some((*until).max(Instant::now() + POLL)),
            _ => Some(Instant::now() + POLL),
        };
        self.replicas.iter().filter_map(care).min()
    }

    /// Whether a replica that works still lacks something.
    pub(crate) fn has_laggard(&self) -> bool {
        let lags = |replica: &Replica| !replica.is_sound || replica.confirmed < self.position();
        self.replicas.iter().any(|replica| replica.failure().is_none() && lags(replica))
    }

    /// `None` if the replica has not moved. Otherwise, whether its next move should be quick.
    fn advance(
        &mut self,
        index: usize,
        longest: Duration,
        limit_bytes: u64,
        spares_old_logs: bool,
    ) -> Option<bool> {
        let (now, replica) = (Instant::now(), &mut self.replicas[index]);
        match &replica.state {
            State::InStep(_) => None,
            State::Resting { until } if now < *until => None,
            State::Resting { .. } => {
                let is_idle = replica.worker.busy_for().is_zero();
                replica.begin_survey(&self.rules);
                Some(is_idle)
            }
            State::Surveying(_) => (!replica.await_survey(longest, &self.rules)).then_some(true),
            State::Copying(pending) => match pending.wait(longest)? {
                Ok(copied) => Some(self.note_copy(index, copied)),
                Err(error) => {
                    replica.fail(error, &self.rules);
                    None
                }
            },
            // What it has may be all that can be restored.
            State::Surveyed(survey) if spares_old_logs && survey.digest.is_some() => None,
            State::Copied { .. } if spares_old_logs && replica.has_old_log => None,
            State::Surveyed(survey) => {
                let survey = survey.clone();
                match self.admit(index, &survey) {
                    Ok((held, is_set_aside)) => {
                        self.begin_copy(index, held, is_set_aside, limit_bytes)
                    }
                    Err(error) => self.replicas[index].fail(error, &self.rules),
                }
                Some(true)
            }
            State::Copied { until, .. } if now < *until && !self.monitor.is_stopping() => None,
            State::Copied { until, .. } if now >= *until + REMOTE_SURVEY_PERIOD => {
                replica.begin_survey(&self.rules);
                Some(false)
            }
            State::Copied { .. } => {
                self.join_or_copy(index, limit_bytes).then_some(!longest.is_zero())
            }
        }
    }

    /// Returns what the replica has of our log, and whether what it holds must be set aside first.
    fn admit(&mut self, index: usize, survey: &Survey) -> Result<(Held, bool), Error> {
        if !pairing::continues(&self.digest, &self.history, survey) {
            let ours = self.in_step().map(|it| &it.location).chain([&self.rules.heap_path]);
            return Err(Conflict::with_replica(survey, ours.cloned().collect()).into());
        }
        let replica = &mut self.replicas[index];
        let end = survey.head.filter(|head| head.shape != Shape::Lost).map(|it| it.end.position());
        let is_put_back = end.is_some_and(|end| Some(end) < replica.floor);
        replica.has_old_log = survey.digest.is_some();
        if end.is_none() {
            replica.floor = Some(0);
        }
        if survey.is_empty() && replica.trouble.is_none() {
            tracing::warn!(
                "BEGINNING A NEW REPLICA in {:?}, which holds no backup",
                survey.location
            );
        }
        Ok((
            if is_put_back { Held::default() } else { Held::of(survey, &self.digest) },
            is_put_back,
        ))
    }

    fn target(&self, limit_bytes: Option<u64>) -> Target {
        let mut digest = self.digest.clone();
        if let Some((head, written)) = digest.segments.last_mut().zip(self.written) {
            head.bytes = written as u64;
        }
        let sources = self.in_step().map(|replica| replica.worker.handle.clone()).collect();
        Target {
            digest,
            history: self.history.encode(),
            position: self.position(),
            sources,
            limit_bytes,
        }
    }

    fn begin_copy(&mut self, index: usize, mut held: Held, sets_aside: bool, limit_bytes: u64) {
        let target = self.target(Some(limit_bytes).filter(|_| !self.replicas[index].is_remote));
        let replica = &mut self.replicas[index];
        held.forget(&std::mem::take(&mut replica.lacks));
        replica.state = State::Copying(replica.worker.handle.ask(move |folder| {
            if sets_aside {
                replica::set_aside(folder, replica::OLDER)?;
            }
            held.copy(folder, &target)
        }));
    }

    /// Returns whether the next copy should be short.
    fn note_copy(&mut self, index: usize, copied: Copied) -> bool {
        let Copied { held, position, unreadable, took } = copied;
        if let Some(number) = unreadable {
            self.verify_in_step(number);
        }
        let (replica, mut until) = (&mut self.replicas[index], Instant::now());
        if let Some(position) = position {
            replica.confirm(position);
            (replica.trouble, replica.failures) = (None, (0, None));
        } else if !replica.is_sound {
            // It may have lost its old files by now.
            replica.floor = Some(0);
        }
        if unreadable.is_some() {
            until += self.rules.retry_pause / 10;
        } else if replica.is_remote && position.is_some() {
            until += REMOTE_PERIOD.saturating_sub(took);
        }
        replica.files = held.files.keys().copied().collect();
        replica.state = State::Copied { held, until };
        position.is_some() && took < PATIENCE
    }

    /// Returns whether it did either.
    fn join_or_copy(&mut self, index: usize, limit_bytes: u64) -> bool {
        let (target, is_voter) = (self.target(None), index < self.voters().len());
        let replica = &mut self.replicas[index];
        let joined = State::InStep(VecDeque::new());
        let State::Copied { held, until } = std::mem::replace(&mut replica.state, joined) else {
            return false;
        };
        if !held.matches(&target) || !replica.is_sound {
            // It must not be its own source.
            replica.state = State::Resting { until };
            self.begin_copy(index, held, false, limit_bytes);
            return true;
        }
        replica.confirm(target.position);
        if !is_voter {
            replica.state = State::Copied { held, until };
        }
        is_voter
    }
}
