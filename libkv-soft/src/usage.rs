use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const COSTLY: Duration = Duration::from_millis(1);
/// Fewer rebuilds than this prove nothing.
const ENOUGH_REBUILDS: u64 = 16;

/// How this process has used one structure. It prints as a report.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The structure's name.
    pub name: String,
    /// All reads, those that had to rebuild included.
    pub reads: u64,
    /// How many values were rebuilt.
    pub rebuilds: u64,
    /// How long that took in all.
    pub rebuild_time: Duration,
}

impl Usage {
    /// Whether values take a millisecond or more to rebuild, and most reads have to. Such data is
    /// too cold to stay in the cache, and is better kept elsewhere.
    pub fn is_costly_and_rarely_used(&self) -> bool {
        self.rebuilds >= ENOUGH_REBUILDS
            && self.mean_rebuild() >= COSTLY
            && self.reads < 2 * self.rebuilds
    }

    fn mean_rebuild(&self) -> Duration {
        self.rebuild_time.div_f64(self.rebuilds.max(1) as f64)
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, reads, rebuilds, .. } = self;
        write!(
            f,
            "{name:?}: {reads} reads, {rebuilds} rebuilds of {:.1?} each",
            self.mean_rebuild()
        )?;
        if self.is_costly_and_rarely_used() {
            f.write_str("; warning: this data is costly to rebuild and rarely used, so it suits soft memory badly")?;
        }
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Meter {
    reads: AtomicU64,
    rebuilds: AtomicU64,
    nanos: AtomicU64,
}

impl Meter {
    pub fn count_read(&self) {
        self.reads.fetch_add(1, Relaxed);
    }

    pub fn count_rebuild(&self, time: Duration) {
        self.rebuilds.fetch_add(1, Relaxed);
        self.nanos.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    pub fn usage(&self, name: &str) -> Usage {
        let [reads, rebuilds, nanos] =
            [&self.reads, &self.rebuilds, &self.nanos].map(|count| count.load(Relaxed));
        Usage { name: name.into(), reads, rebuilds, rebuild_time: Duration::from_nanos(nanos) }
    }
}
