//! The direct route: a thread carries out its own writes, inside the gate.

use kv_control::{Answer, Call};
use kv_gate::Buffer;
use kv_heap::c_library::copy;
use kv_store::{Caller, MAX_KEY_BYTES, SCRATCH_BYTES, Store};

use crate::Result;
use crate::attachment::Heap;

const KEY_ROOM_BYTES: usize = MAX_KEY_BYTES.next_multiple_of(64);
/// Memory for copies of values is kept up to this size.
const KEPT_BUFFER_BYTES: usize = 2 << 20;

pub(crate) struct Direct {
    pub caller: Caller,
    /// The store's scratch memory, and then copies of the key and the value. A bad pointer faults
    /// while they are being made, which is before any lock is taken.
    buffer: Option<Buffer>,
    /// Whether the next write must take the slow path, to get back the means of telling who lives.
    pub needs_care: bool,
}

impl Direct {
    pub fn new(caller: Caller) -> Self {
        Self { caller, buffer: None, needs_care: false }
    }

    /// Gives the answer to `reduce`, inside the gate. `None` if it has done nothing, because the
    /// buffer is too small or `may_proceed` says no.
    #[inline(always)]
    pub fn try_write<T>(
        &mut self,
        heap: &Heap,
        call: impl Fn() -> Call,
        (data, out): ([&[u8]; 2], &mut [u8]),
        may_proceed: impl FnOnce(&Store) -> bool,
        reduce: impl FnOnce(Answer) -> Option<T>,
    ) -> Option<T> {
        let (caller, buffer, store) = (&self.caller, self.buffer.as_mut()?, &heap.store);
        let needs_care = &mut self.needs_care;
        heap.gate.pass(
            #[inline(always)]
            |inside| {
                if !may_proceed(store) {
                    return None;
                }
                let (scratch, [key, value]) = copy_in(buffer.bytes(inside), data)?;
                let once = store.writer_for_one_attempt(caller);
                if let Ok(outcome) = call().apply_in_memory(&once, key, value, out) {
                    return reduce(Ok(outcome));
                }
                let answer = write_patiently(store, caller, scratch, &call(), [key, value], out);
                *needs_care = heap.liveness.has_failed();
                reduce(answer)
            },
        )
    }

    /// The same, with a buffer as large as it must be.
    pub fn write(
        &mut self,
        heap: &Heap,
        call: &Call,
        data: [&[u8]; 2],
        out: &mut [u8],
    ) -> Result<Option<Answer>> {
        let needed = SCRATCH_BYTES + KEY_ROOM_BYTES + data[1].len();
        let mut buffer = match self.buffer.take().filter(|buffer| buffer.capacity() >= needed) {
            Some(buffer) => buffer,
            None => Buffer::new(heap.gate, needed)?,
        };
        let answer = heap.gate.pass(|inside| {
            let (scratch, data) = copy_in(buffer.bytes(inside), data)?;
            Some(write_patiently(&heap.store, &self.caller, scratch, call, data, out))
        });
        self.buffer = Some(buffer).filter(|buffer| buffer.capacity() <= KEPT_BUFFER_BYTES);
        Ok(answer)
    }
}

/// Returns the scratch memory, and the copies of the key and the value. `None` if they do not fit.
#[inline(always)]
fn copy_in<'b>(
    buffer: &'b mut [u8],
    [key, value]: [&[u8]; 2],
) -> Option<(&'b mut [u8], [&'b [u8]; 2])> {
    let (scratch, copies) = buffer.split_at_mut(SCRATCH_BYTES);
    let (key_room, value_room) = copies.split_at_mut(KEY_ROOM_BYTES);
    let (own_key, own_value) = (key_room.get_mut(..key.len())?, value_room.get_mut(..value.len())?);
    copy(own_key, key);
    if !value.is_empty() {
        copy(own_value, value);
    }
    Some((scratch, [own_key, own_value]))
}

#[cold]
#[inline(never)]
fn write_patiently(
    store: &Store,
    caller: &Caller,
    scratch: &mut [u8],
    call: &Call,
    [key, value]: [&[u8]; 2],
    out: &mut [u8],
) -> Answer {
    call.apply(&store.writer(caller, scratch), key, value, out)
}
