//! For how much of the time tasks wait for memory that we could give them.
//!
//! The kernel adds a cgroup's stalls to those of the cgroups around it and of the machine, even if
//! they come from its own limit. Nothing that we free helps such a cgroup. So the stalls of a scope
//! count only while that scope's own limit makes the kernel reclaim.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use kv_control::memory::number_after;

pub(super) const WINDOW: Duration = Duration::from_secs(1);

/// Counts that rise when a scope runs short, and not when a cgroup inside it does.
enum Shortages {
    Lines(PathBuf, &'static [&'static str]),
    Number(PathBuf),
}

/// The machine, or a cgroup that encloses us.
struct Scope {
    pressure: PathBuf,
    shortages: Shortages,
    /// The microseconds of stalls, and the shortages, when the window began.
    before: Option<(i64, i64)>,
}

pub(super) struct Stalls {
    scopes: Vec<Scope>,
    window_began: Option<Instant>,
}

impl Stalls {
    pub fn new<'a>(proc: &Path, cgroups: impl Iterator<Item = &'a Path>) -> Self {
        let scope = |pressure, shortages| Scope { pressure, shortages, before: None };
        let machine = proc.join("pressure/memory");
        let scans = Shortages::Lines(proc.join("vmstat"), &["pgscan_kswapd", "pgscan_direct"]);
        let mut scopes = vec![scope(machine.clone(), scans)];
        for cgroup in cgroups {
            // Before Linux 5.2 there are only the events that include those of inner cgroups.
            let events = ["memory.events.local", "memory.events"].map(|name| cgroup.join(name));
            scopes.push(match events.into_iter().find(|path| path.exists()) {
                Some(events) => scope(
                    cgroup.join("memory.pressure"),
                    Shortages::Lines(events, &["high", "max"]),
                ),
                // Version 1 has no stall times of its own.
                None => scope(machine.clone(), Shortages::Number(cgroup.join("memory.failcnt"))),
            });
        }
        Self { scopes, window_began: None }
    }

    /// The worst scope's share of the window that has just ended. Zero while a window lasts.
    pub fn share(&mut self, now: Instant) -> f64 {
        if self.window_began.is_some_and(|then| now - then < WINDOW) {
            return 0.0;
        }
        let micros = self.scopes.iter_mut().filter_map(Scope::stalled_micros).max().unwrap_or(0);
        let began = self.window_began.replace(now);
        began.map_or(0.0, |then| micros as f64 / (now - then).as_micros() as f64)
    }
}

impl Scope {
    /// Since the last call. `None` unless the scope has run short meanwhile.
    fn stalled_micros(&mut self) -> Option<i64> {
        let before = self.before.take();
        let micros = number_after(&fs::read_to_string(&self.pressure).ok()?, "total")?;
        let shortages = match &self.shortages {
            Shortages::Lines(path, names) => {
                let text = fs::read_to_string(path).ok()?;
                names.iter().filter_map(|name| number_after(&text, name)).sum()
            }
            Shortages::Number(path) => fs::read_to_string(path).ok()?.trim().parse().ok()?,
        };
        self.before = Some((micros, shortages));
        let (earlier_micros, earlier_shortages) = before?;
        (shortages > earlier_shortages).then_some(micros - earlier_micros)
    }
}
