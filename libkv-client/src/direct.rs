//! The direct route: a thread carries out its own writes, inside the gate.

use kv_control::{Answer, Call};
use kv_gate::Buffer;
use kv_heap::short;
use kv_store::{
    Backlog, Caller, Declined, MAX_KEY_BYTES, Once, OwnCounters, SCRATCH_BYTES, Store, Writer,
};

use crate::Result;
use crate::attachment::{Heap, is_watched};
use crate::batch::Outcomes;
use crate::link::Link;

const KEY_ROOM_BYTES: usize = MAX_KEY_BYTES.next_multiple_of(64);
/// A longer value is not attempted at once. It may not fit in a record, and would be copied in vain.
const AT_ONCE_BYTES: usize = 7 << 10;
/// Memory for copies of values is kept up to this size.
const KEPT_BUFFER_BYTES: usize = 2 << 20;

pub(crate) struct Direct {
    pub caller: Caller,
    /// Present if writes may be attempted at once.
    counters: Option<OwnCounters>,
    /// The store's scratch memory, and then copies of the key and the value. A bad pointer faults
    /// while they are being made, which is before any lock is taken.
    pub buffer: Option<Buffer>,
    /// Where reads are reported, if they do not open the gate and so cannot count themselves.
    pub reporter: Option<Link>,
    /// Whether the next write that is not done at once must get back the means of telling who lives.
    pub needs_care: bool,
    /// With no bookkeeper, each thread cleans as much as it writes.
    pub backlog: Backlog,
}

impl Direct {
    pub fn new(store: &Store, caller: Caller) -> Self {
        let counters = store.own_counters(caller.block).filter(|_| store.is_plain());
        Self {
            caller,
            counters,
            buffer: None,
            reporter: None,
            needs_care: false,
            backlog: Backlog::default(),
        }
    }

    /// `None` if it has had no effect.
    #[inline(always)]
    pub fn write_at_once<T>(
        &mut self,
        heap: &Heap,
        data: [&[u8]; 2],
        attempt: impl FnOnce(&Writer<'_, Once>, [&[u8]; 2]) -> Option<T>,
    ) -> Option<T> {
        let (counters, buffer) = (self.counters.as_ref()?, self.buffer.as_mut()?);
        let (store, caller, backlog) = (&heap.store, &self.caller, &mut self.backlog);
        heap.gate.attempt(
            #[inline(always)]
            |inside| {
                if !is_watched(store) && !may_put_off_cleaning(heap, backlog, data[1].len()) {
                    return None;
                }
                let room =
                    &mut buffer.front(inside)[..SCRATCH_BYTES + KEY_ROOM_BYTES + AT_ONCE_BYTES];
                let (_, data) = copy_in(room, data)?;
                attempt(&store.writer_for_one_attempt(caller, counters), data)
            },
        )
    }

    /// `None` if it has done nothing, because the buffer is too small or the heap must be checked.
    pub fn try_write(
        &mut self,
        heap: &Heap,
        call: &Call,
        data: [&[u8]; 2],
        out: &mut [u8],
    ) -> Option<Answer> {
        let (caller, buffer, store) = (&self.caller, self.buffer.as_mut()?, &heap.store);
        let answer = heap.gate.pass(|inside| {
            if !heap.is_current() {
                return None;
            }
            let (scratch, data) = copy_in(buffer.bytes(inside), data)?;
            let answer = write_patiently(store, caller, scratch, call, data, out);
            if !is_watched(store) && self.backlog.add(data[1].len()) {
                clean(&store.writer(caller, scratch), &mut self.backlog);
            }
            Some(answer)
        });
        self.needs_care = heap.liveness.has_failed();
        answer
    }

    /// Adds to `outcomes`, within its capacity, until a value does not fit in the buffer.
    pub fn try_write_batch(
        &mut self,
        heap: &Heap,
        call: &Call,
        data: &[[&[u8]; 2]],
        outcomes: &mut Outcomes,
    ) -> Result<(), kv_store::Error> {
        let (store, caller, counters) = (&heap.store, &self.caller, self.counters.as_ref());
        let Some(buffer) = &mut self.buffer else { return Ok(()) };
        let result = heap.gate.pass(|inside| {
            if !heap.is_current() {
                return Ok(());
            }
            let (scratch, copies) = buffer.bytes(inside).split_at_mut(SCRATCH_BYTES);
            let (writer, left) = (store.writer(caller, scratch), &data[outcomes.len()..]);
            let (mut lookahead, mut result) =
                (store.look_ahead(left.iter().map(|it| it[0])), Ok(()));
            for &pair in left {
                lookahead.step();
                let Some([key, value]) = copy_pair(copies, pair) else { break };
                let once = counters.map(|counters| store.writer_for_one_attempt(caller, counters));
                let answer = match once.and_then(|once| attempt_in_batch(&once, call, key, value)) {
                    Some(outcome) => Ok(outcome),
                    None => call
                        .apply_in_memory(&writer, key, value, &mut [])
                        .map(|outcome| outcome.map(|done| done.item.cas)),
                };
                result = answer.map(|outcome| outcomes.push(outcome));
                if result.is_err() {
                    break;
                } else if !is_watched(store) && self.backlog.add(value.len()) {
                    clean(&writer, &mut self.backlog);
                }
            }
            // With `--sync always`, one wait serves all.
            if writer.owes_sync() { writer.sync().and(result) } else { result }
        });
        self.needs_care = heap.liveness.has_failed();
        result
    }

    /// As [`Direct::try_write`], with a buffer as large as it must be.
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
            let answer = write_patiently(&heap.store, &self.caller, scratch, call, data, out);
            // We come here once a tick, so even those who write little do their share.
            if !is_watched(&heap.store) {
                self.backlog.add(data[1].len());
                clean(&heap.store.writer(&self.caller, scratch), &mut self.backlog);
            }
            Some(answer)
        });
        self.buffer = Some(buffer).filter(|buffer| buffer.capacity() <= KEPT_BUFFER_BYTES);
        Ok(answer)
    }
}

/// Whether a write to a heap with no bookkeeper may be attempted at once.
#[cold]
#[inline(never)]
fn may_put_off_cleaning(heap: &Heap, backlog: &mut Backlog, value_len: usize) -> bool {
    value_len <= AT_ONCE_BYTES && heap.is_just_checked() && !backlog.add(value_len)
}

/// The write before it stands, so an error is left for the next write to meet.
fn clean(writer: &Writer<'_>, backlog: &mut Backlog) {
    let _ = writer.clean_step(backlog);
}

/// Returns the scratch memory, and the copies of the key and the value. `None` if they do not fit.
#[inline(always)]
fn copy_in<'b>(buffer: &'b mut [u8], data: [&[u8]; 2]) -> Option<(&'b mut [u8], [&'b [u8]; 2])> {
    let (scratch, copies) = buffer.split_at_mut(SCRATCH_BYTES);
    Some((scratch, copy_pair(copies, data)?))
}

#[inline(always)]
fn copy_pair<'b>(room: &'b mut [u8], [key, value]: [&[u8]; 2]) -> Option<[&'b [u8]; 2]> {
    let (key_room, value_room) = room.split_at_mut(KEY_ROOM_BYTES);
    let (own_key, own_value) = (key_room.get_mut(..key.len())?, value_room.get_mut(..value.len())?);
    short::copy_key(own_key, key);
    short::copy(own_value, value);
    Some([own_key, own_value])
}

#[inline(always)]
fn attempt_in_batch(
    once: &Writer<'_, Once>,
    call: &Call,
    key: &[u8],
    value: &[u8],
) -> Option<Result<u64, Declined>> {
    match call {
        Call::Set(write) => Some(once.set(key, value, write).ok()?.map(|item| item.cas)),
        Call::Delete { cas: None } => Some(once.delete(key, None).ok()?.map(|()| 0)),
        _ => None,
    }
}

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
