//! One value for each thread. It is dropped when its thread ends or its client does.
//!
//! No lock is taken anywhere, since a child could inherit it from a thread that it does not have.

use std::cell::UnsafeCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use kv_heap::leave_apart;
use once_cell::race::OnceBox;

use crate::thread::{InCall, MAX_THREADS, ThreadUser};
use crate::{Error, Result};

const FAN_OUT: usize = MAX_THREADS.isqrt();

#[repr(align(128))]
struct Slot<T>(UnsafeCell<Option<T>>);

// SAFETY: only the thread that has a slot's number reaches into it.
unsafe impl<T: Send> Sync for Slot<T> {}

type Level<T> = [OnceBox<T>; FAN_OUT];

pub(crate) struct PerThread<T> {
    /// No other instance ever has the same, and none has zero.
    id: u64,
    slots: Box<Level<Level<Slot<T>>>>,
}

/// Built on the heap, since the thread's stack may be tiny.
fn new_level<T>() -> Box<Level<T>> {
    let boxes: Box<[_]> = (0..FAN_OUT).map(|_| OnceBox::new()).collect();
    boxes.try_into().unwrap_or_else(|_| unreachable!("it has that length"))
}

impl<T> PerThread<T> {
    pub fn new() -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        Self { id: NEXT_ID.fetch_add(1, Relaxed), slots: new_level() }
    }

    /// Fails if this thread is already inside a call, on any instance. When the thread ends,
    /// `owner` must call [`PerThread::remove`]. `create` is given the thread's number.
    pub fn with<R>(
        &self,
        owner: &Arc<impl ThreadUser + 'static>,
        create: impl FnOnce(u16) -> T,
        work: impl FnOnce(&mut T) -> Result<R>,
    ) -> Result<R> {
        let call = InCall::begin().ok_or(Error::Reentered)?;
        let number = call.take_number()?;
        let level = self.slots[number / FAN_OUT].get_or_init(new_level);
        let slot = level[number % FAN_OUT].get_or_init(|| Box::new(Slot(None.into())));
        // SAFETY: the number is ours alone, and `call` rules out a second borrow.
        let value = unsafe { &mut *slot.0.get() };
        work(value.get_or_insert_with(|| {
            call.tell_at_exit(owner);
            create(number as u16)
        }))
    }

    /// `None` also where [`PerThread::with`] would fail or create.
    #[inline(always)]
    pub fn with_existing<R>(&self, work: impl FnOnce(&mut T) -> Option<R>) -> Option<R> {
        let call = InCall::begin()?;
        let (call, value) = match call.at_hand(self.id) {
            Some(value) => (call, value),
            None => self.take_to_hand(call)?,
        };
        // SAFETY: as above. A value stays in its place until it is removed, or we are dropped.
        let outcome = work(unsafe { &mut *value.cast() });
        leave_apart(call, outcome)
    }

    pub fn remove(&self, call: &InCall) -> Option<T> {
        call.keep_at_hand(0, std::ptr::null_mut());
        // SAFETY: as above. No `work` is running, since that has the only `InCall`.
        unsafe { &mut *self.slot(call)?.0.get() }.take()
    }

    #[cold]
    #[inline(never)]
    fn take_to_hand(&self, call: InCall) -> Option<(InCall, *mut ())> {
        // SAFETY: as above.
        let value = std::ptr::from_mut(unsafe { &mut *self.slot(&call)?.0.get() }.as_mut()?).cast();
        call.keep_at_hand(self.id, value);
        Some((call, value))
    }

    fn slot(&self, call: &InCall) -> Option<&Slot<T>> {
        let number = call.number();
        self.slots[number / FAN_OUT].get()?[number % FAN_OUT].get()
    }
}
