//! One value for each thread, owned by the client so that dropping it unmaps the heap at once.
//!
//! No lock is taken anywhere, since a child could inherit it from a thread that it does not have.

use std::cell::{Cell, UnsafeCell};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};

use once_cell::race::OnceBox;

use crate::{Error, Result};

const FAN_OUT: usize = 256;
const MAX_THREADS: usize = FAN_OUT * FAN_OUT;

/// A thread's number passes to another thread only when it has ended.
static TAKEN: [AtomicU64; MAX_THREADS / 64] = [const { AtomicU64::new(0) }; MAX_THREADS / 64];

struct ThreadState {
    number: Cell<Option<u16>>,
    in_call: Cell<bool>,
}

struct ReleaseAtExit;

thread_local! {
    static STATE: ThreadState = const { ThreadState { number: Cell::new(None), in_call: Cell::new(false) } };
    static RELEASE: ReleaseAtExit = const { ReleaseAtExit };
}

impl Drop for ReleaseAtExit {
    fn drop(&mut self) {
        STATE.with(|state| {
            // A thread that is ended inside a call leaves its values half changed.
            if let Some(number) = state.number.take().filter(|_| !state.in_call.get()) {
                TAKEN[usize::from(number / 64)].fetch_and(!(1 << (number % 64)), Release);
            }
        });
    }
}

/// A thread that first calls while it is ending keeps its number for good.
#[cold]
fn take_number(state: &ThreadState) -> Result<u16> {
    let _ = RELEASE.try_with(|_| ());
    let take = |bits: u64| (bits != u64::MAX).then(|| bits | 1 << bits.trailing_ones());
    let number = TAKEN.iter().zip(0..).find_map(|(word, index): (_, u16)| {
        word.fetch_update(Acquire, Relaxed, take)
            .ok()
            .map(|bits| index * 64 + bits.trailing_ones() as u16)
    });
    state.number.set(number);
    number.ok_or_else(|| std::io::Error::other("too many threads use libkv").into())
}

struct InCall<'a>(&'a ThreadState);

impl InCall<'_> {
    #[inline(always)]
    fn begin() -> Option<Self> {
        // SAFETY: the state has no destructor, so it lasts as long as this thread, which the
        // reference cannot leave.
        let state = unsafe { &*STATE.with(std::ptr::from_ref) };
        if state.in_call.replace(true) {
            return None;
        }
        compiler_fence(SeqCst);
        Some(Self(state))
    }
}

impl Drop for InCall<'_> {
    #[inline]
    fn drop(&mut self) {
        compiler_fence(SeqCst);
        self.0.in_call.set(false);
    }
}

#[repr(align(128))]
struct Slot<T>(UnsafeCell<T>);

// SAFETY: only the thread that has a slot's number reaches into it.
unsafe impl<T: Send> Sync for Slot<T> {}

type Level<T> = [OnceBox<T>; FAN_OUT];

pub(crate) struct PerThread<T>(Level<Level<Slot<T>>>);

impl<T> PerThread<T> {
    pub fn new() -> Self {
        Self([const { OnceBox::new() }; FAN_OUT])
    }

    /// Fails if this thread is already inside a call, on any instance.
    pub fn with<R>(
        &self,
        create: impl FnOnce() -> T,
        work: impl FnOnce(&mut T) -> Result<R>,
    ) -> Result<R> {
        let call = InCall::begin().ok_or(Error::Reentered)?;
        let number = usize::from(call.0.number.get().map_or_else(|| take_number(call.0), Ok)?);
        let level =
            self.0[number / FAN_OUT].get_or_init(|| Box::new([const { OnceBox::new() }; FAN_OUT]));
        let slot = level[number % FAN_OUT].get_or_init(|| Box::new(Slot(create().into())));
        // SAFETY: the number is ours alone, and `call` rules out a second borrow.
        work(unsafe { &mut *slot.0.get() })
    }

    /// `None` also where [`PerThread::with`] would fail or create.
    #[inline(always)]
    pub fn with_existing<R>(&self, work: impl FnOnce(&mut T) -> Option<R>) -> Option<R> {
        let call = InCall::begin()?;
        let number = usize::from(call.0.number.get()?);
        let slot = self.0[number / FAN_OUT].get()?[number % FAN_OUT].get()?;
        // SAFETY: as above.
        work(unsafe { &mut *slot.0.get() })
    }
}
