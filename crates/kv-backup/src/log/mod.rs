//! The log, and its replicas. All get the same bytes.
//!
//! Those that are *in step* take each step together. One that fails or is slow is left behind, and
//! catches up from the others. A replica on another host always follows in that way, unless there
//! is no other kind. When none is in step, the log resumes with the best that answers.

mod confirming;
mod mending;
mod opening;
mod resuming;
mod tending;
mod writing;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::digest::{Digest, Segment};
use crate::history::History;
use crate::replica::{PATIENCE, Replica, SLICE};
use crate::{Error, Monitor, Rules};

pub struct Log {
    /// The local ones first.
    replicas: Vec<Replica>,
    rules: Rules,
    monitor: Monitor,
    /// Here, the last segment's `bytes` is how much of it has been synced.
    pub(crate) digest: Digest,
    history: History,
    /// The replica that the digest was read from.
    source: Option<usize>,
    /// How much has been written to the last segment, while it may be appended to.
    written: Option<usize>,
    /// Whether we have written to it, so that `digest` is more than what a replica says.
    is_ours: bool,
    resume_at: Instant,
    /// Rounds that some replica has yet to confirm.
    unconfirmed: VecDeque<confirming::Round>,
    /// What has been logged of each replica's failure.
    reported: Vec<Option<(std::mem::Discriminant<Error>, i32)>>,
    reserve_bytes: u64,
    /// A restore has had every replica check the segments from this number on.
    verified_from: u64,
}

impl Log {
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    pub fn disk_bytes(&self) -> u64 {
        self.digest.segments.iter().map(|segment| segment.bytes).sum()
    }

    /// With what has not been synced yet.
    pub(crate) fn used_bytes(&self) -> u64 {
        let synced = self.digest.segments.last().map_or(0, |last| last.bytes);
        self.disk_bytes() + self.written.map_or(0, |written| written as u64 - synced)
    }

    /// Rises with every sync.
    pub(crate) fn position(&self) -> u64 {
        self.digest.segments.last().map_or(0, Segment::position)
    }

    /// `None` unless some replica is in step.
    pub(crate) fn head_bytes(&self) -> Option<usize> {
        self.written
    }

    /// Whether every replica is on another host, so that writers never wait for the log.
    pub(crate) fn is_remote(&self) -> bool {
        self.replicas.iter().all(|replica| replica.is_remote)
    }

    /// The replicas that can be in step, and can confirm a sync.
    fn voters(&self) -> &[Replica] {
        let local = self.replicas.partition_point(|replica| !replica.is_remote);
        if local == 0 { &self.replicas } else { &self.replicas[..local] }
    }

    fn in_step(&self) -> impl Iterator<Item = &Replica> {
        self.replicas.iter().filter(|replica| replica.is_in_step())
    }

    /// Waits until no replica has more than `unfinished` steps to go. The last one that works is
    /// waited for however long it takes, since a slow disk would otherwise never finish a round.
    fn await_steps(&mut self, unfinished: usize) -> Result<(), Error> {
        let (began, mut first_done) = (Instant::now(), None);
        loop {
            let mut slow = Vec::new();
            for (index, replica) in self.replicas.iter_mut().enumerate() {
                let longest = if slow.is_empty() { SLICE } else { Duration::ZERO };
                if replica.await_steps(unfinished, longest, &self.rules) {
                    slow.push(index);
                }
            }
            if slow.is_empty() {
                break;
            }
            if self.in_step().count() > slow.len()
                && first_done.get_or_insert_with(Instant::now).elapsed() > PATIENCE
                || self.has_idle_stand_in()
                    && slow.iter().all(|&it| self.replicas[it].failure().is_some())
                || self.monitor.gives_up(began.elapsed())
            {
                slow.into_iter().for_each(|index| self.replicas[index].leave_behind());
                break;
            }
            self.show();
        }
        if self.in_step().next().is_some() {
            return Ok(());
        }
        // What the failure has left past the synced part is unknown.
        (self.written, self.resume_at) = (None, Instant::now() + self.rules.retry_pause);
        Err(self.failure())
    }

    /// Whether the log could resume in a replica that is not in step.
    fn has_idle_stand_in(&self) -> bool {
        self.voters().iter().any(|replica| !replica.is_in_step() && replica.failure().is_none())
    }

    /// For a round that cannot go on for a reason that is no replica's. Resuming cuts off what it wrote.
    pub(crate) fn abandon(&mut self, error: &Error) {
        for replica in self.replicas.iter_mut().filter(|replica| replica.is_in_step()) {
            replica.fail(error.duplicate(), &self.rules);
        }
        let _ = self.await_steps(0);
    }

    /// Why no replica is in step.
    fn failure(&self) -> Error {
        let failures = || self.voters().iter().filter_map(Replica::failure);
        let failure =
            failures().find(|error| !error.is_disturbance()).or_else(|| failures().next());
        failure.unwrap_or_else(|| Error::Hung(self.replicas[0].location.clone(), 0))
    }
}
