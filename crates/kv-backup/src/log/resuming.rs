//! Getting one replica in step when none is: at the start, and after all have failed. The others
//! then catch up from it.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

use kv_store::{Counter, LogMark, Store};
use tracing::{info, warn};

use super::Log;
use crate::folder::overwrite;
use crate::pairing::{self, Fit, HeapSide};
use crate::replica::{self, PATIENCE, State};
use crate::survey::{Shape, Survey};
use crate::{Conflict, Error};

/// What can be done with a replica. The first is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Plan {
    Continue,
    /// We had left it behind, and the replicas that went on have failed since.
    Complete,
    Begin,
    /// For this reason.
    SetAside(&'static str),
}

impl Log {
    /// Begins a timeline. If the log lacks anything that the heap has, it declares a gap first.
    pub(crate) fn resume(&mut self, store: &Store) -> Result<(), Error> {
        if Instant::now() < self.resume_at {
            let failure = self.failure();
            if !failure.is_disturbance() && !self.monitor.is_stopping() {
                return Err(failure);
            }
            // Writers would rather wait for that than fail.
            if failure.is_disturbance() {
                std::thread::sleep(self.resume_at - Instant::now());
            }
        }
        self.survey_voters();
        let heap = HeapSide::of(store);
        let Some((plan, index, survey)) = self.best_plan(&heap) else {
            self.resume_at = Instant::now() + self.rules.retry_pause;
            return Err(self.failure());
        };
        let last_number = self.replicas.iter().filter_map(|replica| replica.files.last()).max();
        let mark = store.log_mark();
        let number = (mark.reach >> 32).max(last_number.copied().unwrap_or(0)) + 1;
        self.set_floors(&survey, plan);
        self.take_up(plan, index, &survey, store)?;

        let id = RandomState::new().hash_one(()).max(1);
        let timeline = match (plan, self.history.timelines.last()) {
            (Plan::Continue, Some(last)) => last.id,
            _ => mark.timeline,
        };
        let reach = mark.reach.max(self.position());
        store.set_log_mark(LogMark { timeline, next_timeline: id, reach, ..mark });
        // Whatever another replica has up to the reach came from this heap, so it is no other history.
        self.history.branch(reach, id);
        (self.history.pool, self.history.seed) = (self.rules.pool.clone(), store.superblock().seed);
        self.is_ours = true;
        self.write_history()?;
        self.start_segment(store, number.max((self.position() >> 32) + 1))?;
        self.replicas[index].trouble = None;
        Ok(())
    }

    fn survey_voters(&mut self) {
        let (voters, began, mut first_answer) = (self.voters().len(), Instant::now(), None);
        for replica in &mut self.replicas[..voters] {
            // A survey from the start still holds, or else the first step there fails.
            let is_fresh = !self.is_ours && replica.survey().is_some();
            if !is_fresh && !matches!(replica.state, State::Surveying(_)) {
                replica.begin_survey(&self.rules);
            }
        }
        while self.poll_surveys(voters) && !self.monitor.gives_up(began.elapsed()) {
            if self.voters().iter().any(|replica| replica.survey().is_some())
                && first_answer.get_or_insert_with(Instant::now).elapsed() > PATIENCE
            {
                return;
            }
            self.show();
        }
    }

    /// Replicas that nothing can be done with are marked as failed.
    fn best_plan(&mut self, heap: &HeapSide) -> Option<(Plan, usize, Survey)> {
        let voters = self.voters().len();
        let plans: Vec<_> = (self.surveys().filter(|&(index, _)| index < voters))
            .map(|(index, survey)| (self.plan_for(index, survey, heap), index, survey.clone()))
            .collect();
        let usable =
            plans.iter().filter_map(|(plan, index, it)| Some((*plan.as_ref().ok()?, *index, it)));
        let best = usable.min_by_key(|&(plan, index, survey)| {
            let is_lost = survey.head.is_some_and(|head| head.shape == Shape::Lost);
            // One that can be read but not written must not keep the others out.
            let (failures, failed_at) = self.replicas[index].failures;
            (
                failed_at.filter(|_| failures > 1),
                plan,
                is_lost,
                failures,
                std::cmp::Reverse(survey.recency()),
            )
        });
        if let Some((plan, index, survey)) = best {
            return Some((plan, index, survey.clone()));
        }
        for (plan, index, _) in plans {
            plan.err().into_iter().for_each(|error| self.replicas[index].fail(error, &self.rules));
        }
        None
    }

    fn plan_for(&self, index: usize, survey: &Survey, heap: &HeapSide) -> Result<Plan, Error> {
        let end = survey.head.map(|head| head.end);
        let Some(fit) = heap.fit(survey) else {
            let has_our_head = end.zip(self.digest.segments.last()).is_some_and(|(end, last)| {
                self.is_ours
                    && (end.number, end.salt) == (last.number, last.salt)
                    && end.bytes >= last.bytes
            });
            return match &survey.fault {
                None => Ok(Plan::Begin),
                Some(_) if has_our_head => Ok(Plan::Continue),
                Some(_) if heap.has_written(survey) => Ok(Plan::SetAside("has lost its digest")),
                Some(fault) => Err(Error::Damaged(vec![fault.clone()])),
            };
        };
        let is_ancestor = pairing::continues(&self.digest, &self.history, survey);
        let was_left_behind = self.is_ours
            && (self.replicas[index].floor.zip(end))
                .is_some_and(|(floor, end)| end.position() >= floor);
        let has_current_twin = self.surveys().any(|(_, it)| heap.fit(it) == Some(Fit::Current));
        match fit {
            Fit::Current => Ok(Plan::Continue),
            Fit::CutShort => Ok(Plan::SetAside("has been cut short")),
            Fit::Older if is_ancestor && was_left_behind => Ok(Plan::Complete),
            Fit::Older if is_ancestor && has_current_twin => Ok(Plan::SetAside(replica::OLDER)),
            _ => Err(Conflict::with_heap(&self.rules.heap_path, heap, &[survey], fit)
                .while_running()
                .into()),
        }
    }

    /// Each replica had all that was settled, unless the log says that it went on without it.
    fn set_floors(&mut self, survey: &Survey, plan: Plan) {
        let settled = survey.head.filter(|_| plan == Plan::Continue).map_or(0, |head| head.settled);
        for replica in self.replicas.iter_mut().filter(|replica| replica.floor.is_none()) {
            let hash = replica.location_hash();
            let absence = survey.history.absences.iter().find(|it| it.location_hash == hash);
            let floor = absence.map_or(settled, |absence| absence.position);
            replica.floor = Some(if replica.is_remote { 0 } else { floor });
        }
    }

    /// Makes the replica's log ours, and the replica the only one in step.
    fn take_up(
        &mut self,
        plan: Plan,
        index: usize,
        survey: &Survey,
        store: &Store,
    ) -> Result<(), Error> {
        let known_head = self.digest.segments.last().copied().filter(|_| self.is_ours);
        self.digest = self.digest_in(survey);
        if plan != Plan::Continue {
            self.keep_own_history(store.log_mark().timeline);
            self.history.is_incomplete = store.total(Counter::Items).cast_signed() > 0;
        } else if survey.digest.is_some() {
            self.history = survey.history.clone();
        }
        // Its last file is lost.
        self.history.is_incomplete |=
            plan == Plan::Continue && self.position() < store.log_mark().position;
        if plan != Plan::Continue || self.history.is_incomplete {
            store.journal().inspect(|journal| journal.declare_gap());
        }
        let replica = &mut self.replicas[index];
        replica.state = State::InStep(VecDeque::new());
        if let Plan::SetAside(why) = plan {
            replica.give(move |folder| replica::set_aside(folder, why));
            replica.files.clear();
        }
        if let Plan::Begin | Plan::SetAside(_) = plan {
            warn!(
                "BEGINNING A NEW BACKUP in {:?}, which holds none. If its disk should have been \
                 mounted, stop now. --backup-must-exist forbids this",
                replica.location
            );
            self.digest.segments.clear();
            replica.lacks.clear();
            return self.await_steps(0);
        }
        let missing = self.digest.segments.iter().filter(|segment| !survey.has_file_for(segment));
        replica.lacks.extend(missing.map(|segment| segment.number));
        replica.files.extend(&replica.lacks);
        if replica.is_remote {
            return Ok(());
        }
        // A full disk gets back the room that a failed round has taken.
        if let Some((known, last)) = known_head.zip(self.digest.segments.last_mut())
            && (known.number, known.salt) == (last.number, last.salt)
        {
            last.bytes = last.bytes.min(known.bytes);
        }
        self.rewrite_head(index, survey)
    }

    /// For a log that begins again, and that the other replicas are still ancestors of.
    fn keep_own_history(&mut self, timeline: u64) {
        if !self.history.timelines.iter().any(|it| it.id == timeline) && !self.is_ours {
            self.history.branch(self.position(), timeline);
            self.history.timelines.retain(|it| it.id != 0);
        }
    }

    /// Its last sync may have failed, or never have been made.
    fn rewrite_head(&mut self, index: usize, survey: &Survey) -> Result<(), Error> {
        let Some(&head) = self.digest.segments.last() else { return Ok(()) };
        let bytes = match self.read(self.digest.segments.len() - 1) {
            Err(Error::Damaged(_)) => return Ok(()),
            read => read?,
        };
        if survey.head.is_some_and(|head| head.shape == Shape::Torn) {
            info!("cutting a torn tail off {:?}", survey.location.join(head.file_name()));
        }
        self.replicas[index].lacks.remove(&head.number);
        self.replicas[index].give(move |folder| overwrite(folder, &head.file_name(), &bytes));
        self.await_steps(0)
    }
}
