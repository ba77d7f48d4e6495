//! When a pool that is down is tried again: soon after its backup has changed, and otherwise seldom.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::slow_disk;

pub(super) const LOOK_PERIOD: Duration = Duration::from_secs(1);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// An attempt that has restored part of a large heap is not worth repeating often.
const COSTLY_ATTEMPT: Duration = Duration::from_secs(1);
const PAUSE_PER_COST: u32 = 100;

pub(super) struct Schedule {
    pause: Duration,
    due: Instant,
    /// What the folders were like at the last look.
    looks: Option<Vec<Option<u64>>>,
    has_changed: bool,
}

impl Schedule {
    pub fn new() -> Self {
        Self { pause: SHORTEST_PAUSE, due: Instant::now(), looks: None, has_changed: false }
    }

    pub fn note_failure(&mut self, took: Duration) {
        let earned = if took > COSTLY_ATTEMPT { took * PAUSE_PER_COST } else { Duration::ZERO };
        self.due = Instant::now() + self.pause.max(earned);
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        (self.looks, self.has_changed) = (None, false);
    }

    /// Whether the next attempt will find what the last one found.
    pub fn is_repeat(&self) -> bool {
        self.looks.is_some() && !self.has_changed
    }

    /// Call once in each period. While the folders keep changing, someone is at work on them.
    pub fn is_due(&mut self, folders: &[PathBuf]) -> bool {
        let looks: Vec<_> = folders.iter().map(|path| slow_disk::ask(path, summarize)).collect();
        let Some(before) = self.looks.replace(looks) else { return false };
        if self.looks.as_ref() != Some(&before) {
            self.has_changed = true;
            return Instant::now() > self.due + LONGEST_PAUSE;
        }
        self.has_changed || Instant::now() >= self.due
    }
}

/// A hash of the names, sizes and times of a folder's files.
fn summarize(folder: &Path) -> u64 {
    let of_file = |entry: std::fs::DirEntry| {
        let status = entry.metadata().ok().map(|status| (status.len(), status.modified().ok()));
        let mut hasher = DefaultHasher::new();
        (entry.file_name(), status).hash(&mut hasher);
        hasher.finish()
    };
    folder.read_dir().map_or(0, |entries| entries.flatten().map(of_file).fold(1, u64::wrapping_add))
}
