//! Choosing among the replicas at the start, and refusing what would lose a history. Nothing here
//! changes a file.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tracing::warn;

use super::Log;
use crate::digest::Digest;
use crate::history::History;
use crate::pairing::{self, Fit, HeapSide};
use crate::replica::{Replica, SLICE};
use crate::survey::Survey;
use crate::{Conflict, Error, Folder, Monitor, Rules};

/// How long a start waits for the other replicas once one has answered, and how long for any.
const START_PATIENCE: Duration = Duration::from_secs(3);
const LOCAL_TIMEOUT: Duration = Duration::from_secs(20);
const REMOTE_TIMEOUT: Duration = Duration::from_secs(120);

impl Log {
    /// Touches no replica. A [`Follower`](crate::Follower) finds out what they hold, and leaves alone
    /// any that is not its heap's.
    pub fn new(folders: Vec<Box<dyn Folder>>, rules: Rules) -> Result<Self, Error> {
        let mut replicas = folders.into_iter().map(Replica::new).collect::<Result<Vec<_>, _>>()?;
        replicas.sort_by_key(|replica| replica.is_remote);
        let log = Self {
            digest: Digest { pool: rules.pool.clone(), ..Digest::default() },
            history: History::default(),
            monitor: Monitor::default(),
            source: None,
            written: None,
            is_ours: false,
            resume_at: Instant::now(),
            unconfirmed: VecDeque::new(),
            reported: vec![None; replicas.len()],
            reserve_bytes: 0,
            verified_from: u64::MAX,
            replicas,
            rules,
        };
        log.show();
        Ok(log)
    }

    /// With the default rules.
    pub fn open(folders: Vec<Box<dyn Folder>>, pool: &str) -> Result<Self, Error> {
        Self::open_with(folders, Rules::for_pool(pool))
    }

    /// Reads what the replicas hold. It fails if they disagree, or if no local one answers.
    pub fn open_with(folders: Vec<Box<dyn Folder>>, rules: Rules) -> Result<Self, Error> {
        let mut log = Self::new(folders, rules)?;
        log.replicas.iter_mut().for_each(|replica| replica.begin_survey(&log.rules));
        let (began, mut first_answer) = (Instant::now(), None);
        while log.poll_surveys(log.replicas.len()) && began.elapsed() < LOCAL_TIMEOUT {
            let has_answer = log.voters().iter().any(|replica| replica.survey().is_some());
            if has_answer
                && first_answer.get_or_insert_with(Instant::now).elapsed() > START_PATIENCE
            {
                break;
            }
        }
        log.choose()?;
        if !log.is_remote() && log.voters().iter().all(|replica| replica.survey().is_none()) {
            return Err(log.failure());
        }
        Ok(log)
    }

    /// Returns whether any of the first `count` replicas is still being surveyed.
    pub(super) fn poll_surveys(&mut self, count: usize) -> bool {
        let mut is_any_left = false;
        for replica in &mut self.replicas[..count] {
            let longest = if is_any_left { Duration::ZERO } else { SLICE };
            is_any_left |= replica.await_survey(longest, &self.rules);
        }
        is_any_left
    }

    pub(super) fn surveys(&self) -> impl Iterator<Item = (usize, &Survey)> {
        self.replicas.iter().enumerate().filter_map(|(index, it)| Some((index, it.survey()?)))
    }

    /// Takes the digest of a replica that continues all the others.
    fn choose(&mut self) -> Result<(), Error> {
        let mut troubles = self.replicas.iter().filter_map(|replica| replica.trouble.as_ref());
        if let Some(refusal) = troubles.find(|error| !error.is_outage()) {
            return Err(refusal.duplicate());
        }
        let mut logs: Vec<_> = self.surveys().filter(|(_, it)| it.digest.is_some()).collect();
        logs.sort_by_key(|(_, survey)| Reverse(survey.recency()));
        let continues_all = |(_, one): &&(usize, &Survey)| {
            let continues = |other| {
                one.digest
                    .as_ref()
                    .is_some_and(|digest| pairing::continues(digest, &one.history, other))
            };
            logs.iter().all(|(_, other)| continues(other))
        };
        let Some(&(source, survey)) = logs.iter().find(continues_all) else {
            let logs: Vec<_> = logs.into_iter().map(|(_, survey)| survey).collect();
            return if logs.is_empty() { Ok(()) } else { Err(Conflict::between(&logs).into()) };
        };
        let (digest, history) = (self.digest_in(survey), survey.history.clone());
        (self.digest, self.history, self.source) = (digest, history, Some(source));
        Ok(())
    }

    /// Its last segment is as long as any replica has it.
    pub(super) fn digest_in(&self, survey: &Survey) -> Digest {
        let mut digest = survey.digest.clone().unwrap_or_else(|| self.digest.clone());
        if let Some(last) = digest.segments.last_mut() {
            let ends = self.surveys().filter_map(|(_, other)| Some(other.head?.end));
            let same = ends.filter(|end| (end.number, end.salt) == (last.number, last.salt));
            last.bytes = same.map(|end| end.bytes).max().unwrap_or(last.bytes);
        }
        digest
    }

    /// The hash seed and the size of the heap that the log mirrors. `None` for a new log.
    pub fn heap(&self) -> Option<(u64, usize)> {
        self.source.map(|_| (self.digest.seed, self.digest.heap_bytes as usize))
    }

    /// Fails unless the heap can go on with this log, and neither loses anything by that.
    pub fn check_heap(&self, heap: &HeapSide) -> Result<(), Error> {
        let Some(source) = self.source.map(|index| &self.replicas[index]) else {
            let is_another = |survey: &&Survey| !survey.is_empty() && !heap.has_written(survey);
            let others = self.surveys().map(|(_, survey)| survey).filter(is_another);
            return fail_if_any(others.filter_map(|survey| survey.fault.clone()).collect());
        };
        match source.survey().and_then(|survey| heap.fit(survey)) {
            None | Some(Fit::Current | Fit::CutShort) => Ok(()),
            // Such a replica is meant to lag.
            Some(Fit::Older) if source.is_remote && !self.is_remote() => Ok(()),
            Some(fit) => Err(self.conflict_with(heap, fit)),
        }
    }

    /// Fails if a heap that cannot be used any more shows that the log is not its latest.
    pub fn check_lost_heap(&mut self, heap: &HeapSide) -> Result<(), Error> {
        self.ensure_restorable()?;
        match self.source.and_then(|index| self.replicas[index].survey()) {
            Some(survey) if heap.has_seed_of(survey) && !heap.is_continued_by(survey) => {
                Err(Conflict::with_lost_heap(&self.rules.heap_path, heap, survey).into())
            }
            _ => Ok(()),
        }
    }

    fn conflict_with(&self, heap: &HeapSide, fit: Fit) -> Error {
        let is_against = |survey: &&Survey| heap.fit(survey).is_some_and(|it| it != Fit::Current);
        let mut logs: Vec<_> =
            self.surveys().map(|(_, survey)| survey).filter(is_against).collect();
        logs.sort_by_key(|survey| Reverse(survey.recency()));
        Conflict::with_heap(&self.rules.heap_path, heap, &logs, fit).into()
    }

    /// Fails unless the log is all that there is to restore. With no heap to go by, every replica
    /// must answer, since any may be the only one that has the latest changes.
    pub fn ensure_restorable(&mut self) -> Result<(), Error> {
        let timeout = match self.replicas.last().is_some_and(|replica| replica.is_remote) {
            true => REMOTE_TIMEOUT,
            false => LOCAL_TIMEOUT,
        };
        let began = Instant::now();
        while self.poll_surveys(self.replicas.len()) && began.elapsed() < timeout {}
        self.choose()?;
        for replica in self.replicas.iter().filter(|replica| replica.survey().is_none()) {
            let hung = || Error::Hung(replica.location.clone(), timeout.as_secs());
            let cause = replica.failure().unwrap_or_else(hung);
            // It only ever gets what the local ones have had.
            if replica.is_remote && self.source.is_some_and(|it| !self.replicas[it].is_remote) {
                warn!("{cause}; restoring without it");
                continue;
            }
            return Err(if self.replicas.len() == 1 {
                cause
            } else {
                Error::Unheard(cause.into())
            });
        }
        let is_covered = |survey: &Survey| {
            self.source.is_some() && pairing::continues(&self.digest, &self.history, survey)
        };
        let uncovered = self.surveys().filter(|(_, survey)| !is_covered(survey));
        fail_if_any(uncovered.filter_map(|(_, survey)| survey.fault.clone()).collect())?;
        match self.source.filter(|_| self.history.is_incomplete) {
            Some(source) => fail_if_any(vec![format!(
                "{:?} is incomplete, as it was being written again from a heap that has been lost. \
                 To restore from another replica, which may be older, set this one aside",
                self.replicas[source].location
            )]),
            None => Ok(()),
        }
    }
}

fn fail_if_any(faults: Vec<String>) -> Result<(), Error> {
    if faults.is_empty() { Ok(()) } else { Err(Error::Damaged(faults)) }
}
