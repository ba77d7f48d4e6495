//! Reading segments, finding damage in them, and replacing what is damaged from another replica.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::Log;
use crate::Error;
use crate::digest::Segment;
use crate::folder::{in_replica, overwrite};
use crate::replica::{Replica, SLICE, State};
use crate::survey::read_sound;

/// How long a read waits for one replica while another could serve it.
const READ_PATIENCE: Duration = Duration::from_secs(2);

impl Log {
    /// The sound bytes of a segment, from any replica that has them.
    pub(crate) fn read(&mut self, index: usize) -> Result<Vec<u8>, Error> {
        let segment = self.digest.segments[index];
        let is_restoring = self.in_step().next().is_none();
        // Checksums depend on the salt, so no other history's file can pass for ours.
        let may_have = |replica: &Replica| match &replica.state {
            State::InStep(_) => true,
            State::Surveyed(survey) => !survey.is_empty(),
            State::Copied { .. } | State::Copying(_) => replica.files.contains(&segment.number),
            State::Resting { .. } | State::Surveying(_) => false,
        };
        let mut sources: Vec<_> =
            (0..self.replicas.len()).filter(|&it| may_have(&self.replicas[it])).collect();
        sources.sort_by_key(|&it| {
            let replica = &self.replicas[it];
            (replica.lacks.contains(&segment.number), replica.is_remote, !replica.is_in_step())
        });
        let (mut faults, mut outage) = (Vec::new(), None);
        for (nth, &source) in sources.iter().enumerate() {
            let replica = &self.replicas[source];
            let is_needed = if is_restoring {
                nth + 1 == sources.len() || replica.is_remote
            } else {
                replica.is_in_step() && self.in_step().count() == 1
            };
            match self.read_in(source, segment, is_needed) {
                Ok(bytes) => {
                    if !faults.is_empty() {
                        warn!("{}; using another replica's", faults.join("; "));
                    }
                    // A restore may read a segment several times.
                    if is_restoring && segment.number < self.verified_from {
                        self.verified_from = segment.number;
                        sources[nth + 1..].iter().for_each(|&other| self.verify_in(other, segment));
                    }
                    return Ok(bytes);
                }
                Err(Error::Damaged(found)) => {
                    self.replicas[source].lacks.insert(segment.number);
                    faults.extend(found);
                }
                Err(error) if self.replicas[source].is_in_step() => {
                    self.replicas[source].fail(error, &self.rules);
                    self.await_steps(usize::MAX)?;
                }
                Err(error) => outage = Some(error).filter(|_| is_restoring),
            }
        }
        Err(outage.unwrap_or(Error::Damaged(faults)))
    }

    fn read_in(&self, source: usize, segment: Segment, is_needed: bool) -> Result<Vec<u8>, Error> {
        let (replica, began) = (&self.replicas[source], Instant::now());
        let pending = replica.worker.handle.ask(move |folder| read_sound(folder, &segment));
        loop {
            if let Some(result) = pending.wait(SLICE) {
                return result;
            }
            if !is_needed && began.elapsed() > READ_PATIENCE
                || self.monitor.gives_up(began.elapsed())
            {
                return Err(Error::Hung(replica.location.clone(), began.elapsed().as_secs()));
            }
            self.show();
        }
    }

    /// Has a local replica read the segment, and note any damage among its findings.
    fn verify_in(&self, index: usize, segment: Segment) {
        let (replica, findings) = (&self.replicas[index], self.replicas[index].findings.clone());
        let has_it = replica.survey().is_none_or(|survey| survey.has_file_for(&segment));
        if !replica.is_remote && has_it {
            replica.worker.handle.ask(move |folder| {
                if let Err(Error::Damaged(faults)) = read_sound(folder, &segment) {
                    findings.lock().damage.push((segment.number, faults.join("; ")));
                }
                Ok(())
            });
        }
    }

    /// The same for all that are in step.
    pub(crate) fn verify_in_step(&self, number: u64) {
        let Some(&segment) = self.digest.segments.iter().find(|it| it.number == number) else {
            return;
        };
        let in_step = (0..self.replicas.len()).filter(|&index| self.replicas[index].is_in_step());
        in_step.for_each(|index| self.verify_in(index, segment));
    }

    /// Makes sure that nobody has changed the folders, and measures their room. With `lists`, it also
    /// looks for files that are missing or short.
    pub(crate) fn probe(&mut self, reserve_bytes: u64, lists: bool) -> Result<(), Error> {
        let used_bytes = self.used_bytes();
        self.reserve_bytes = reserve_bytes;
        for replica in &mut self.replicas {
            let findings = replica.findings.clone();
            let listed = if lists { self.digest.segments.clone() } else { Vec::new() };
            replica.give(move |folder| {
                in_replica(folder, "", folder.ensure_undisturbed())?;
                folder.keep_reserve(reserve_bytes);
                let free_bytes = folder.free_bytes();
                let files = if lists { in_replica(folder, "", folder.list())? } else { Vec::new() };
                let files = HashMap::<_, _>::from_iter(files);
                let mut findings = findings.lock();
                (findings.free_bytes, findings.capacity) =
                    (free_bytes, free_bytes.map(|it| it + used_bytes));
                for segment in listed {
                    let name = segment.file_name();
                    if files.get(&name).is_none_or(|&len| len < segment.bytes) {
                        let fault = format!("{:?} is missing or short", folder.path().join(name));
                        findings.damage.push((segment.number, fault));
                    }
                }
                Ok(())
            });
        }
        self.finish_steps()?;
        self.replicas.iter_mut().for_each(Replica::note_damage);
        Ok(())
    }

    /// How large the log could get on each replica that is in step.
    pub(crate) fn capacities(&self) -> impl Iterator<Item = u64> {
        self.in_step().map(|replica| replica.findings.lock().capacity.unwrap_or(u64::MAX))
    }

    /// The oldest segment of which some replica that is in step has no sound copy.
    pub(crate) fn first_damaged(&self) -> Option<u64> {
        let numbers = self.digest.segments.iter().map(|segment| segment.number);
        numbers
            .into_iter()
            .find(|number| self.in_step().any(|replica| replica.lacks.contains(number)))
    }

    /// Gives a sound copy of a sealed segment to those that lack one.
    pub(crate) fn mend(&mut self, number: u64) -> Result<(), Error> {
        let Some(index) = self.digest.segments.iter().position(|it| it.number == number) else {
            return Ok(());
        };
        let (bytes, name) = (self.read(index)?, self.digest.segments[index].file_name());
        let lacking =
            |replica: &&mut Replica| replica.is_in_step() && replica.lacks.contains(&number);
        for replica in self.replicas.iter_mut().filter(lacking) {
            info!("writing {:?} again, from another replica", replica.location.join(&name));
            let (name, bytes) = (name.clone(), bytes.clone());
            replica.give(move |folder| overwrite(folder, &name, &bytes));
        }
        self.finish_steps()?;
        self.replicas.iter_mut().filter(lacking).for_each(|it| _ = it.lacks.remove(&number));
        Ok(())
    }
}
