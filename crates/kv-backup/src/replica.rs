//! What the log knows of one replica.

use std::collections::{BTreeSet, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rapidhash::v3::rapidhash_v3;
use tracing::{info, warn};

use crate::catch_up::{Copied, Held};
use crate::survey::Survey;
use crate::worker::{Pending, Worker};
use crate::{Error, Folder, Rules};

/// How long the others wait for a replica, once one of them is done. Well within the second that
/// writers wait for the disk.
pub(crate) const PATIENCE: Duration = Duration::from_millis(500);
/// Each look at a replica reads its last segment, so one that keeps failing rests for longer.
const MOST_PAUSES: u32 = 4;
/// A wait looks up this often.
pub(crate) const SLICE: Duration = Duration::from_millis(10);

pub(crate) const OLDER: &str = "holds an older copy than it was left with";

pub(crate) struct Replica {
    pub worker: Worker,
    pub location: PathBuf,
    pub is_remote: bool,
    pub state: State,
    /// Segments of which it has no sound copy.
    pub lacks: BTreeSet<u64>,
    /// The segment files that we have found or made there. No others are ever removed.
    pub files: BTreeSet<u64>,
    /// The position up to which it has had the whole log.
    pub confirmed: u64,
    /// Whether it still does.
    pub is_sound: bool,
    /// If it holds less than this, it is a copy that somebody has put back. `None` until that is known.
    pub floor: Option<u64>,
    pub trouble: Option<Error>,
    /// How often it has failed since it last confirmed a sync, and when it last did.
    pub failures: (u32, Option<Instant>),
    /// Whether it may hold a log that could be restored from.
    pub has_old_log: bool,
    pub findings: Arc<Mutex<Findings>>,
}

pub(crate) enum State {
    Resting {
        until: Instant,
    },
    Surveying(Pending<Survey>),
    Surveyed(Box<Survey>),
    Copying(Pending<Copied>),
    /// Between two copies.
    Copied {
        held: Held,
        until: Instant,
    },
    /// With the steps that it has yet to finish.
    InStep(VecDeque<Pending<()>>),
}

/// What its thread has noticed along the way.
#[derive(Default)]
pub(crate) struct Findings {
    /// How large the log could get on its disk.
    pub capacity: Option<u64>,
    pub free_bytes: Option<u64>,
    /// Segments, and what is wrong with each.
    pub damage: Vec<(u64, String)>,
}

impl Replica {
    pub fn new(folder: Box<dyn Folder>) -> Result<Self, Error> {
        Ok(Self {
            location: folder.path().into(),
            is_remote: folder.is_remote(),
            worker: Worker::start(folder)?,
            state: State::Resting { until: Instant::now() },
            lacks: BTreeSet::new(),
            files: BTreeSet::new(),
            confirmed: 0,
            is_sound: false,
            floor: None,
            trouble: None,
            failures: (0, None),
            has_old_log: true,
            findings: Arc::default(),
        })
    }

    pub fn location_hash(&self) -> u64 {
        rapidhash_v3(self.location.as_os_str().as_encoded_bytes())
    }

    pub fn is_in_step(&self) -> bool {
        matches!(self.state, State::InStep(_))
    }

    pub fn survey(&self) -> Option<&Survey> {
        if let State::Surveyed(survey) = &self.state { Some(survey) } else { None }
    }

    pub fn begin_survey(&mut self, rules: &Rules) {
        let (pool, must_exist) = (rules.pool.clone(), rules.must_exist);
        self.state = State::Surveying(self.worker.handle.ask(move |folder| {
            let survey = Survey::of(folder, &pool).and_then(|survey| match survey.is_known {
                false if must_exist => Err(Error::NoLog(survey.location)),
                _ => Ok(survey),
            });
            survey.inspect_err(|_| folder.close())
        }));
    }

    /// Returns whether the survey is still under way.
    pub fn await_survey(&mut self, longest: Duration, rules: &Rules) -> bool {
        let State::Surveying(pending) = &self.state else { return false };
        match pending.wait(longest) {
            None => return true,
            Some(Ok(survey)) => {
                self.files = survey.files.keys().copied().collect();
                self.state = State::Surveyed(survey.into());
            }
            Some(Err(error)) => self.fail(error, rules),
        }
        false
    }

    /// Queues a step, if it is in step.
    pub fn give(
        &mut self,
        step: impl FnOnce(&mut dyn Folder) -> Result<(), Error> + Send + 'static,
    ) {
        if let State::InStep(steps) = &mut self.state {
            steps.push_back(self.worker.handle.ask(step));
        }
    }

    /// Returns whether it has more than `unfinished` steps to go.
    pub fn await_steps(&mut self, unfinished: usize, longest: Duration, rules: &Rules) -> bool {
        while let State::InStep(steps) = &mut self.state
            && steps.len() > unfinished
        {
            match steps[0].wait(longest) {
                None => return true,
                Some(Ok(())) => _ = steps.pop_front(),
                Some(Err(error)) => self.fail(error, rules),
            }
        }
        false
    }

    /// It is looked at afresh once it has finished what it is doing.
    pub fn leave_behind(&mut self) {
        info!("the backup goes on without {:?}, which is slow", self.location);
        self.failures = (self.failures.0.saturating_add(1), Some(Instant::now()));
        (self.state, self.is_sound) = (State::Resting { until: Instant::now() }, false);
    }

    pub fn fail(&mut self, error: Error, rules: &Rules) {
        if !error.is_outage() {
            // The operator's commands need its lock.
            self.worker.handle.ask(|folder| {
                folder.close();
                Ok(())
            });
        }
        self.failures = (self.failures.0.saturating_add(1), Some(Instant::now()));
        let pause = rules.retry_pause * self.failures.0.min(MOST_PAUSES);
        self.state = State::Resting { until: Instant::now() + pause };
        self.is_sound = false;
        *self.findings.lock() = Findings::default();
        self.trouble = Some(error);
    }

    /// Notes that it has the whole log up to `position`.
    pub fn confirm(&mut self, position: u64) {
        (self.confirmed, self.is_sound) = (position, true);
        self.has_old_log = true;
        self.floor = Some(if self.is_remote { 0 } else { position });
    }

    /// What keeps it from confirming anything.
    pub fn failure(&self) -> Option<Error> {
        let busy_for = self.worker.busy_for().as_secs();
        if busy_for >= if self.is_remote { 15 } else { 3 } {
            return Some(Error::Hung(self.location.clone(), busy_for));
        }
        self.trouble.as_ref().map(Error::duplicate)
    }

    /// Moves the damage that its thread has found to `lacks`.
    pub fn note_damage(&mut self) {
        for (number, fault) in std::mem::take(&mut self.findings.lock().damage) {
            if self.files.contains(&number) && self.lacks.insert(number) {
                warn!("{fault}");
            }
        }
    }
}

pub(crate) fn set_aside(folder: &mut dyn Folder, why: &str) -> Result<(), Error> {
    let moved = folder.set_aside();
    let moved = crate::folder::in_replica(folder, "", moved)?;
    warn!(
        "{:?} {why}, so it is set aside in {moved:?}; remove that once you do not need it",
        folder.path()
    );
    Ok(())
}
