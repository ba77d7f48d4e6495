//! Telling the operator about two histories, of which only one can go on.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::location::{is_s3_url, quoted};
use crate::pairing::{Fit, HeapSide};
use crate::survey::Survey;

/// Each side, with what it holds.
#[derive(Clone, Debug)]
pub struct Conflict {
    summary: String,
    sides: Vec<Side>,
    /// Whether the first side is in use, so that choosing the other takes a restart.
    needs_stop: bool,
}

#[derive(Clone, Debug)]
struct Side {
    what: &'static str,
    /// A side may be several replicas that agree.
    places: Vec<PathBuf>,
    holds: String,
    /// Whether choosing it means starting empty.
    is_lost: bool,
}

impl Conflict {
    pub(crate) fn with_heap(path: &Path, heap: &HeapSide, logs: &[&Survey], fit: Fit) -> Self {
        let summary = format!("the backup {:?} {}", logs[0].location, fit.describe());
        let heap = Side {
            what: "the heap",
            places: vec![path.into()],
            holds: heap.describe(),
            is_lost: false,
        };
        let places = logs.iter().map(|log| log.location.clone()).collect();
        Self { summary, sides: vec![heap, Side { places, ..Side::of(logs[0]) }], needs_stop: false }
    }

    pub(crate) fn with_lost_heap(path: &Path, heap: &HeapSide, log: &Survey) -> Self {
        let mut conflict = Self::with_heap(path, heap, &[log], Fit::Older);
        conflict.summary += ", which was not shut down cleanly and cannot be used. Perhaps the \
                             backup's disk is not mounted";
        conflict.sides[0].is_lost = true;
        conflict
    }

    /// For a replica that turns up while the log goes on. `ours` are the other replicas and the heap.
    pub(crate) fn with_replica(log: &Survey, ours: Vec<PathBuf>) -> Self {
        let summary = format!("the replica {:?} is of another history", log.location);
        let holds = "what the heap has".into();
        let ours = Side { what: "the backup", places: ours, holds, is_lost: false };
        Self { summary, sides: vec![ours, Side::of(log)], needs_stop: true }
    }

    pub(crate) fn while_running(self) -> Self {
        Self { needs_stop: true, ..self }
    }

    pub(crate) fn between(logs: &[&Survey]) -> Self {
        let summary = "the replicas of the backup disagree, and none continues all the others";
        Self {
            summary: summary.into(),
            sides: logs.iter().map(|log| Side::of(log)).collect(),
            needs_stop: false,
        }
    }
}

impl Side {
    fn of(log: &Survey) -> Self {
        Self {
            what: "the backup",
            places: vec![log.location.clone()],
            holds: log.describe(),
            is_lost: false,
        }
    }
}

impl fmt::Display for Conflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. Nothing has been changed.", self.summary)?;
        for Side { what, places, holds, .. } in &self.sides {
            write!(f, "\n  {what} {:?} has {holds}", places[0])?;
        }
        for (index, kept) in self.sides.iter().enumerate() {
            if kept.is_lost {
                write!(f, "\nTo start empty:")?;
            } else {
                write!(f, "\nTo go on with {} {:?}:", kept.what, kept.places[0])?;
            }
            if self.needs_stop && index > 0 {
                write!(f, "\n  stop the bookkeeper")?;
            }
            let others = self.sides.iter().enumerate().filter(|&(other, _)| other != index);
            for place in others.flat_map(|(_, side)| &side.places) {
                if is_s3_url(place) {
                    write!(f, "\n  give --backup another prefix in place of {}", quoted(place))?;
                } else {
                    write!(f, "\n  kvctl backup set-aside {}", quoted(place))?;
                }
            }
        }
        write!(f, "\nWhat is set aside is renamed, not deleted.")
    }
}
