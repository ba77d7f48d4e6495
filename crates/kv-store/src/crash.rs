//! Steps at which a test can kill, stop or interleave a process.
//!
//! They exist only with the `crash-points` feature and debug assertions. `KV_CRASH_AT=NAME:N` sends
//! the process SIGKILL when it reaches that step for the Nth time, and `KV_STOP_AT` SIGSTOP.

macro_rules! points {
    ($($name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Point { $($name,)* }

        impl Point {
            pub const ALL: &[Self] = &[$(Self::$name,)*];
        }
    };
}

points! {
    ReadFound,
    BucketLocked,
    CasIssued,
    VacancyChosen,
    LaneLocked,
    SegmentClaimed,
    LaneSealed,
    SegmentOpened,
    RecordHalfWritten,
    RecordWritten,
    FillAdvanced,
    OldRecordCharged,
    IntentAnnounced,
    CounterRaised,
    SwapPermitted,
    SlotSwapped,
    Committed,
    ChunkInserted,
    ChunkRemoved,
    Removed,
    FlushPrepared,
    Noted,
    TableFrozen,
    TableCopied,
    TableSwitched,
    CleanerRegistered,
    VictimClaimed,
    HazardAnnounced,
    SurvivorCopied,
    SurvivorMoved,
    HeadEvicted,
    SegmentEmptied,
    SegmentRetired,
    SegmentFreed,
    LockTakenOver,
    IntentSpoiled,
    TailEmptied,
    SegmentShortened,
}

pub const ENABLED: bool = cfg!(all(feature = "crash-points", debug_assertions));

/// Reads the environment, which must not happen in the middle of a call.
pub(crate) fn prepare() {
    #[cfg(all(feature = "crash-points", debug_assertions))]
    std::sync::LazyLock::force(&armed::TRAP);
}

#[inline(always)]
pub(crate) fn at(_point: Point) {
    #[cfg(all(feature = "crash-points", debug_assertions))]
    armed::reach(_point);
}

#[cfg(all(feature = "crash-points", debug_assertions))]
pub use armed::with_hook;

#[cfg(all(feature = "crash-points", debug_assertions))]
mod armed {
    use std::cell::Cell;
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

    use nix::sys::signal::{Signal, raise};

    use super::Point;

    type Hook = Box<dyn FnMut(Point)>;

    // Without hooks, a step touches no thread variable, just as in a build without steps.
    static HAS_HOOKS: AtomicBool = AtomicBool::new(false);
    thread_local!(static HOOK: Cell<Option<Hook>> = const { Cell::new(None) });

    pub(super) static TRAP: LazyLock<Option<(Point, AtomicI64, Signal)>> = LazyLock::new(|| {
        let (setting, signal) = std::env::var("KV_CRASH_AT")
            .map(|setting| (setting, Signal::SIGKILL))
            .or_else(|_| std::env::var("KV_STOP_AT").map(|setting| (setting, Signal::SIGSTOP)))
            .ok()?;
        let (name, nth) = setting.split_once(':')?;
        let point = *Point::ALL.iter().find(|point| format!("{point:?}") == name)?;
        Some((point, AtomicI64::new(nth.parse().ok()?), signal))
    });

    /// Calls `hook` at each step that this thread takes during `work`, but not inside the hook.
    pub fn with_hook<T>(hook: impl FnMut(Point) + 'static, work: impl FnOnce() -> T) -> T {
        HAS_HOOKS.store(true, Relaxed);
        HOOK.set(Some(Box::new(hook)));
        let result = work();
        HOOK.set(None);
        result
    }

    pub(super) fn reach(point: Point) {
        if let Some((trap, remaining, signal)) = &*TRAP
            && *trap == point
            && remaining.fetch_sub(1, Relaxed) == 1
        {
            raise(*signal).expect("a process can signal itself");
        }
        if HAS_HOOKS.load(Relaxed)
            && let Ok(Some(mut hook)) = HOOK.try_with(Cell::take)
        {
            hook(point);
            HOOK.set(Some(hook));
        }
    }
}
