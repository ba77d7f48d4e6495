//! One thread's way through the gate.
//!
//! The fast paths check that nothing has changed under them: no fork, no new heap, no lost
//! bookkeeper. Whatever has is put right on a slow path, with the gate shut.

use std::sync::Arc;

use kv_control::{Answer, Call, Done, Role};
use kv_gate::Buffer;
use kv_heap::c_library::copy;
use kv_heap::{Owner, host};
use kv_store::{
    BlockId, Caller, Declined, MAX_KEY_BYTES, Observer, Reader, SCRATCH_BYTES, Shortcut, Store,
};

use crate::attachment::Attachment;
use crate::client::Shared;
use crate::link::{Broken, Link};
use crate::{Error, Holder, Result};

/// How often a call starts again because the heap or the bookkeeper changed.
const RESTARTS: usize = 4;
/// How long reads go on uncounted, or under a shared counter, before the bookkeeper is tried again.
const RETRY_MILLIS: u64 = 1000;
const VALUE_AT: usize = SCRATCH_BYTES + MAX_KEY_BYTES.next_multiple_of(64);
/// Memory for staging values is kept up to this size.
const KEPT_BUFFER_BYTES: usize = 2 << 20;

/// A read, which must work with either kind of observer.
pub(crate) trait Query {
    type Output;
    fn run<O: Observer>(
        &mut self,
        store: &Store,
        reader: Reader<'_, O>,
    ) -> Result<Self::Output, kv_store::Error>;

    /// May give up, if it has had no effect.
    #[inline(always)]
    fn try_run<O: Observer>(
        &mut self,
        store: &Store,
        reader: Reader<'_, O>,
    ) -> Option<Self::Output> {
        self.run(store, reader).ok()
    }
}

pub(crate) struct Session {
    attachment: Arc<Attachment>,
    /// Present once this thread can write directly.
    caller: Option<Caller>,
    buffer: Option<Buffer>,
    link: Option<Link>,
    /// The tick in which the heap's file was last seen to be in place.
    checked_at: u64,
    retry_at: u64,
}

impl Session {
    pub fn new(attachment: Arc<Attachment>) -> Self {
        Self { attachment, caller: None, buffer: None, link: None, checked_at: 0, retry_at: 0 }
    }

    /// For a thread that ends. Its counters pass to the next.
    pub fn end(self) {
        if let Some(caller) = self.caller.filter(|_| !self.attachment.fork.is_inherited()) {
            let heap = &self.attachment.heap;
            heap.gate.pass(|_| heap.store.release_block(caller.block, caller.owner));
        }
    }

    /// `None` if it takes more than that: call [`Session::read`].
    #[inline(always)]
    pub fn read_quickly<Q: Query>(&mut self, verify: bool, query: &mut Q) -> Option<Q::Output> {
        let (heap, store) = (&*self.attachment.heap, &self.attachment.heap.store);
        if self.attachment.fork.is_inherited() {
            return None;
        }
        let Some(caller) = &self.caller else { return self.read_reporting(verify, query) };
        heap.gate.pass(
            #[inline(always)]
            |_| {
                is_watched(store).then_some(())?;
                query.try_run(
                    store,
                    store.reader(store.thread_counters(caller.block)).verifying(verify),
                )
            },
        )
    }

    #[inline(always)]
    fn read_reporting<Q: Query>(&mut self, verify: bool, query: &mut Q) -> Option<Q::Output> {
        let (heap, store, link) =
            (&*self.attachment.heap, &self.attachment.heap.store, self.link.as_mut()?);
        let output = heap.gate.pass(
            #[inline(always)]
            |_| {
                (is_watched(store) && store.keeper_id() == link.keeper_id).then_some(())?;
                query.try_run(store, store.reader(&link.report).verifying(verify))
            },
        );
        self.link.take_if(|link| !link.keep_reporting());
        output
    }

    /// Reading needs no identity and no link, so it goes on without them if it must.
    pub fn read<Q: Query>(&mut self, shared: &Shared, query: &mut Q) -> Result<Q::Output> {
        self.forget_parent();
        // While a heap is copied to one of another size, it still has every item's newest value.
        let heap = &self.attachment.heap;
        if !(heap.gate.pass(|_| heap.store.is_retired()) && shared.origin.is_in_place(heap)) {
            self.follow_heap(shared)?;
        }
        if host::coarse_millis() >= self.retry_at && self.equip(shared).is_err() {
            self.retry_at = host::coarse_millis() + RETRY_MILLIS;
        }
        let (heap, verify) = (&*self.attachment.heap, shared.origin.options.verify_reads);
        let (store, block) =
            (&heap.store, self.caller.map_or(BlockId::SHARED, |caller| caller.block));
        let result = heap.gate.pass(|_| match (heap.role, &self.link) {
            (Role::Direct, _) => {
                query.run(store, store.reader(store.thread_counters(block)).verifying(verify))
            }
            (_, Some(link)) => query.run(store, store.reader(&link.report).verifying(verify)),
            (_, None) => query.run(store, store.reader(()).verifying(verify)),
        });
        self.link.take_if(|link| !link.keep_reporting());
        result.map_err(|error| self.explain(error))
    }

    /// `None` if nothing has been done.
    #[inline(always)]
    pub fn take_shortcut<T>(
        &mut self,
        key: &[u8],
        value: &[u8],
        work: impl FnOnce(Shortcut<'_>, &[u8]) -> Option<T>,
    ) -> Option<T> {
        let (heap, caller, buffer) =
            (&*self.attachment.heap, self.caller.as_ref()?, self.buffer.as_mut()?);
        if self.attachment.fork.is_inherited() || key.len() > MAX_KEY_BYTES {
            return None;
        }
        heap.gate.pass(
            #[inline(always)]
            |inside| {
                let (staged_key, staged_value) =
                    buffer.bytes(inside)[SCRATCH_BYTES..].split_at_mut(VALUE_AT - SCRATCH_BYTES);
                let (staged_key, staged_value) =
                    (&mut staged_key[..key.len()], staged_value.get_mut(..value.len())?);
                heap.store.keeper().is_raised().then_some(())?;
                copy(staged_key, key);
                let shortcut = heap.store.shortcut(caller, staged_key)?;
                copy(staged_value, value);
                work(shortcut, staged_value)
            },
        )
    }

    /// `None` if nothing has been done, and it takes more than that: call [`Session::write`].
    #[inline(always)]
    pub fn write_quickly(
        &mut self,
        call: &Call,
        key: &[u8],
        value: &[u8],
        out: &mut [u8],
    ) -> Option<Answer> {
        if self.attachment.fork.is_inherited() || key.len() > MAX_KEY_BYTES {
            return None;
        }
        match self.write_directly(call, key, value, out, is_watched)? {
            Err(kv_store::Error::Retired | kv_store::Error::Unverifiable(_)) => None,
            answer => Some(answer),
        }
    }

    /// `None` if this thread is not equipped for it, or `may_proceed` says no.
    #[inline(always)]
    fn write_directly(
        &mut self,
        call: &Call,
        key: &[u8],
        value: &[u8],
        out: &mut [u8],
        may_proceed: impl FnOnce(&Store) -> bool,
    ) -> Option<Answer> {
        let (heap, caller, buffer) =
            (&*self.attachment.heap, self.caller.as_ref()?, self.buffer.as_mut()?);
        heap.gate.pass(
            #[inline(always)]
            |inside| {
                let (scratch, arguments) = buffer.bytes(inside).split_at_mut(SCRATCH_BYTES);
                let (staged_key, staged_value) = arguments.split_at_mut(VALUE_AT - SCRATCH_BYTES);
                let (staged_key, staged_value) =
                    (&mut staged_key[..key.len()], staged_value.get_mut(..value.len())?);
                may_proceed(&heap.store).then_some(())?;
                copy(staged_key, key);
                copy(staged_value, value);
                Some(call.apply(&heap.store.writer(caller, scratch), staged_key, staged_value, out))
            },
        )
    }

    pub fn write(
        &mut self,
        shared: &Shared,
        mut call: Call,
        key: &[u8],
        mut value: &[u8],
        out: &mut [u8],
    ) -> Result<Result<Done, Declined>> {
        if key.len() > MAX_KEY_BYTES {
            return Err(Error::KeyLength { len: key.len() });
        }
        self.forget_parent();
        for _ in 0..RESTARTS {
            self.follow_heap(shared)?;
            let heap = &self.attachment.heap;
            if heap.role == Role::ReadOnly {
                return Err(Error::ReadOnly);
            }
            if let Call::Set(write) = call
                && value.len() > heap.gate.pass(|_| heap.store.max_value_bytes())
            {
                (call, value) = (Call::Oversized(write, value.len()), &[]);
            }
            self.equip(shared)?;
            let answer = match self.link.take() {
                Some(link) => match link.call(&shared.origin, call, [key, value], out) {
                    Ok(answer) => {
                        self.link = Some(link);
                        Some(answer)
                    }
                    Err(Broken::Unsent) => None,
                    Err(Broken::Failed(error)) => return Err(error),
                },
                None => self.write_staged(&call, key, value, out)?,
            };
            match answer {
                None => {}
                Some(Err(kv_store::Error::Retired)) => self.reattach(shared)?,
                Some(Err(kv_store::Error::Unverifiable(_))) => {
                    shared.origin.restore_liveness_check(&self.attachment.heap)?
                }
                Some(answer) => return answer.map_err(|error| self.explain(error)),
            }
        }
        Err(Error::Contended)
    }

    fn write_staged(
        &mut self,
        call: &Call,
        key: &[u8],
        value: &[u8],
        out: &mut [u8],
    ) -> Result<Option<Answer>> {
        let needed = VALUE_AT + value.len();
        if self.buffer.as_ref().is_none_or(|buffer| buffer.capacity() < needed) {
            self.buffer = Some(Buffer::new(self.attachment.heap.gate, needed)?);
        }
        let answer = self.write_directly(call, key, value, out, |_| true);
        self.buffer.take_if(|buffer| buffer.capacity() > KEPT_BUFFER_BYTES);
        Ok(answer)
    }

    fn forget_parent(&mut self) {
        if self.attachment.fork.is_inherited() {
            (self.caller, self.link) = (None, None);
        }
    }

    /// Moves on to the current heap, if ours has been replaced.
    fn follow_heap(&mut self, shared: &Shared) -> Result<()> {
        let heap = &*self.attachment.heap;
        let (watched, retired) =
            heap.gate.pass(|_| (is_watched(&heap.store), heap.store.is_retired()));
        if watched {
            return Ok(());
        }
        // With no bookkeeper to tell us, we look for ourselves, once a tick.
        let now = host::coarse_millis();
        if retired || (now != self.checked_at && shared.origin.is_replaced(heap)) {
            return self.reattach(shared);
        }
        self.checked_at = now;
        Ok(())
    }

    fn reattach(&mut self, shared: &Shared) -> Result<()> {
        let heap = &self.attachment.heap;
        let other_heap = |newest: &Attachment| !Arc::ptr_eq(&newest.heap, heap);
        *self = Self::new(shared.renew(other_heap, || shared.origin.attach(&heap.greeting))?);
        // Another thread's attachment may be as outdated as ours was.
        if shared.origin.is_replaced(&self.attachment.heap) {
            *self = Self::new(
                shared.renew(|_| false, || shared.origin.attach(&self.attachment.heap.greeting))?,
            );
        }
        Ok(())
    }

    /// Gets what this thread needs for writing and for counting its reads.
    fn equip(&mut self, shared: &Shared) -> Result<()> {
        if self.attachment.fork.is_inherited() {
            let ours = |newest: &Attachment| !newest.fork.is_inherited();
            *self = Self::new(shared.renew(ours, || shared.origin.rejoin(&self.attachment.heap))?);
        }
        let heap = &*self.attachment.heap;
        if let Some(presence) = &self.attachment.presence {
            self.caller.get_or_insert_with(|| Caller {
                owner: presence.owner(),
                block: heap.gate.pass(|_| heap.store.claim_block(presence.owner())),
                lock_timeout: shared.origin.options.lock_timeout,
            });
        } else if self
            .link
            .as_ref()
            .is_none_or(|link| link.keeper_id != heap.gate.pass(|_| heap.store.keeper_id()))
        {
            self.link = None;
            self.link = Some(Link::open(&shared.origin, heap)?);
        }
        Ok(())
    }

    #[cold]
    pub fn explain(&self, error: kv_store::Error) -> Error {
        use kv_store::Error as Cause;
        match error {
            Cause::KeyLength(len) => Error::KeyLength { len },
            Cause::ValueTooLarge { len, limit } => Error::ValueTooLarge { len, limit },
            Cause::OutOfMemory => Error::OutOfMemory,
            Cause::LockTimeout(owner) | Cause::Unverifiable(owner) => {
                Error::LockTimeout(self.holder(owner))
            }
            Cause::Contended | Cause::Retired | Cause::BackupBusy => Error::Contended,
            Cause::Backup(trouble) => Error::Backup { reason: trouble.to_string() },
            Cause::NotDurable(trouble) => Error::NotDurable { reason: trouble.to_string() },
            Cause::NoBackup => Error::NoBackup,
            Cause::Damaged => Error::Damaged,
            Cause::Unsynced => std::io::Error::other(error).into(),
        }
    }

    fn holder(&self, owner: Owner) -> Holder {
        let heap = &self.attachment.heap;
        let info = heap.gate.pass(|_| heap.store.client(owner));
        let name = info.map(|info| info.printable_name()).unwrap_or_default();
        Holder { client: owner.serial(), pid: info.map(|info| info.pid), name }
    }
}

/// Whether a bookkeeper would have told us if the heap had been replaced, and has not.
#[inline(always)]
fn is_watched(store: &Store) -> bool {
    store.keeper().is_raised() && !store.is_retired()
}
