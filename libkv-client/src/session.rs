//! One thread's way to the heap: direct, through the bookkeeper, or to be found anew.
//!
//! [`Session::try_read`] and [`Session::try_write`] take the route that the thread already has, if
//! nothing has changed: no fork, no new heap, no lost bookkeeper. Otherwise [`Session::read`] and
//! [`Session::write`] put that right, with the gate shut. Only [`Session::choose_route`] picks one.

use std::sync::Arc;

use kv_control::{Answer, Call, Done, Role};
use kv_heap::{Owner, host};
use kv_store::{BlockId, Caller, Declined, MAX_KEY_BYTES, Observer, Reader, Store};

use crate::attachment::{Attachment, Source};
use crate::direct::Direct;
use crate::link::{Broken, Link};
use crate::{Error, Holder, Result};

/// How often a call starts again because the heap or the bookkeeper changed.
const RESTARTS: usize = 4;
/// How long reads go on uncounted, or under a shared counter, before the bookkeeper is tried again.
const RETRY_MILLIS: u64 = 1000;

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

enum Route {
    Direct(Direct),
    /// Reads are direct. Writes, and reports of the reads, go to the bookkeeper.
    Guarded(Link),
    /// None has been chosen yet, or the last one is of no more use.
    Unknown,
}

pub(crate) struct Session {
    attachment: Arc<Attachment>,
    /// No other living thread of this process has the same number.
    thread: u16,
    route: Route,
    /// The tick in which the heap's file was last seen to be in place.
    checked_at: u64,
    retry_at: u64,
}

impl Session {
    pub fn new(attachment: Arc<Attachment>, thread: u16) -> Self {
        Self { attachment, thread, route: Route::Unknown, checked_at: 0, retry_at: 0 }
    }

    fn start_over(&mut self, attachment: Arc<Attachment>) {
        *self = Self::new(attachment, self.thread);
    }

    /// For a thread that ends. Its counters pass to the next.
    pub fn end(self) {
        if let Route::Direct(Direct { caller, .. }) = &self.route
            && !self.attachment.fork.is_inherited()
        {
            let heap = &self.attachment.heap;
            heap.gate.pass(|_| heap.store.release_block(caller.block, caller.owner));
        }
    }

    /// `None` if it has had no effect: call [`Session::read`].
    #[inline(always)]
    pub fn try_read<Q: Query>(&mut self, verify: bool, query: &mut Q) -> Option<Q::Output> {
        let (heap, store) = (&*self.attachment.heap, &self.attachment.heap.store);
        if self.attachment.fork.is_inherited() {
            return None;
        }
        match &self.route {
            Route::Direct(direct) => heap.gate.pass(
                #[inline(always)]
                |_| {
                    if !is_watched(store) {
                        return None;
                    }
                    let counters = store.thread_counters(direct.caller.block);
                    query.try_run(store, store.reader(counters).verifying(verify))
                },
            ),
            Route::Guarded(link) => {
                let output = heap.gate.pass(
                    #[inline(always)]
                    |_| {
                        if !is_watched(store) || store.keeper_id() != link.keeper_id {
                            return None;
                        }
                        query.try_run(store, store.reader(&link.report).verifying(verify))
                    },
                );
                self.keep_reporting();
                output
            }
            Route::Unknown => None,
        }
    }

    /// Reading needs no route, so it goes on without one if it must.
    pub fn read<Q: Query>(&mut self, source: &Source, query: &mut Q) -> Result<Q::Output> {
        self.forget_parent();
        // While a heap is copied to one of another size, it still has every item's newest value.
        let heap = &self.attachment.heap;
        if !(heap.gate.pass(|_| heap.store.is_retired()) && source.origin.is_in_place(heap)) {
            self.follow_heap(source)?;
        }
        if host::coarse_millis() >= self.retry_at && self.choose_route(source).is_err() {
            self.retry_at = host::coarse_millis() + RETRY_MILLIS;
        }
        let (heap, verify) = (&*self.attachment.heap, source.origin.options.verify_reads);
        let store = &heap.store;
        let result = heap.gate.pass(|_| {
            let block = match &self.route {
                Route::Direct(direct) => direct.caller.block,
                Route::Unknown if heap.role == Role::Direct => BlockId::SHARED,
                Route::Guarded(link) => {
                    return query.run(store, store.reader(&link.report).verifying(verify));
                }
                Route::Unknown => return query.run(store, store.reader(()).verifying(verify)),
            };
            query.run(store, store.reader(store.thread_counters(block)).verifying(verify))
        });
        self.keep_reporting();
        result.map_err(|error| self.explain(error))
    }

    /// `None` if it has failed, or else has had no effect: then call [`Session::write`]. An error is
    /// kept apart from the result, so that the result can stay in registers.
    #[inline(always)]
    pub fn try_write<T>(
        &mut self,
        call: impl Fn() -> Call,
        data: ([&[u8]; 2], &mut [u8]),
        reduce: impl Fn(Result<Done, Declined>) -> T,
        failure: &mut Option<kv_store::Error>,
    ) -> Option<T> {
        let Route::Direct(direct) = &mut self.route else { return None };
        if self.attachment.fork.is_inherited() || direct.needs_care {
            return None;
        }
        direct.try_write(
            &self.attachment.heap,
            call,
            data,
            is_watched,
            #[inline(always)]
            |answer| match answer {
                Ok(outcome) => Some(reduce(outcome)),
                Err(kv_store::Error::Retired | kv_store::Error::Unverifiable(_)) => None,
                Err(error) => {
                    *failure = Some(error);
                    None
                }
            },
        )
    }

    pub fn write(
        &mut self,
        source: &Source,
        mut call: Call,
        [key, mut value]: [&[u8]; 2],
        out: &mut [u8],
    ) -> Result<Result<Done, Declined>> {
        if key.len() > MAX_KEY_BYTES {
            return Err(Error::KeyLength { len: key.len() });
        }
        self.forget_parent();
        for _ in 0..RESTARTS {
            self.follow_heap(source)?;
            let heap = &self.attachment.heap;
            if heap.role == Role::ReadOnly {
                return Err(Error::ReadOnly);
            }
            if let Some(write) = call.as_write()
                && value.len() > heap.gate.pass(|_| heap.store.max_value_bytes())
            {
                (call, value) = (Call::Oversized(write, value.len()), &[]);
            }
            self.choose_route(source)?;
            match self.send(source, call, [key, value], out)? {
                None => {}
                Some(Err(kv_store::Error::Retired)) => self.reattach(source)?,
                Some(Err(kv_store::Error::Unverifiable(_))) => {
                    source.origin.restore_liveness_check(&self.attachment.heap)?
                }
                Some(answer) => return answer.map_err(|error| self.explain(error)),
            }
        }
        Err(Error::Contended)
    }

    /// Takes the chosen route. `None` if the call did not get through.
    fn send(
        &mut self,
        source: &Source,
        call: Call,
        data: [&[u8]; 2],
        out: &mut [u8],
    ) -> Result<Option<Answer>> {
        let link = match &mut self.route {
            Route::Direct(direct) => return direct.write(&self.attachment.heap, &call, data, out),
            Route::Guarded(link) => link,
            Route::Unknown => return Ok(None),
        };
        let broken = match link.call(&source.origin, call, data, out) {
            Ok(answer) => return Ok(Some(answer)),
            Err(broken) => broken,
        };
        self.route = Route::Unknown;
        match broken {
            Broken::Unsent => Ok(None),
            Broken::Failed(error) => Err(error),
        }
    }

    /// Gets this thread a route, unless the one that it has still serves.
    fn choose_route(&mut self, source: &Source) -> Result<()> {
        if self.attachment.fork.is_inherited() {
            let ours = |newest: &Attachment| !newest.fork.is_inherited();
            self.start_over(source.renew(ours, || source.origin.rejoin(&self.attachment.heap))?);
        }
        let (heap, store) = (&*self.attachment.heap, &self.attachment.heap.store);
        match (&mut self.route, &self.attachment.presence) {
            (Route::Direct(direct), _) => {
                direct.needs_care = false;
                if heap.liveness.take_failure() {
                    // Without it, all count as alive, and so only what the dead hold is lost to us.
                    let _ = source.origin.restore_liveness_check(heap);
                }
            }
            (Route::Guarded(link), _)
                if link.keeper_id == heap.gate.pass(|_| store.keeper_id()) => {}
            (_, Some(presence)) => {
                self.route = Route::Direct(Direct::new(Caller {
                    owner: presence.owner().thread(self.thread),
                    block: heap.gate.pass(|_| store.claim_block(presence.owner())),
                    lock_timeout: source.origin.options.lock_timeout,
                }));
            }
            (_, None) => {
                self.route = Route::Unknown;
                self.route = Route::Guarded(Link::open(&source.origin, heap)?);
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn keep_reporting(&mut self) {
        if let Route::Guarded(link) = &mut self.route
            && !link.keep_reporting()
        {
            self.route = Route::Unknown;
        }
    }

    fn forget_parent(&mut self) {
        if self.attachment.fork.is_inherited() {
            self.route = Route::Unknown;
        }
    }

    /// Moves on to the current heap, if ours has been replaced.
    fn follow_heap(&mut self, source: &Source) -> Result<()> {
        let heap = &*self.attachment.heap;
        let (watched, retired) =
            heap.gate.pass(|_| (is_watched(&heap.store), heap.store.is_retired()));
        if watched {
            return Ok(());
        }
        // With no bookkeeper to tell us, we look for ourselves, once a tick.
        let now = host::coarse_millis();
        if retired || (now != self.checked_at && source.origin.is_replaced(heap)) {
            return self.reattach(source);
        }
        self.checked_at = now;
        Ok(())
    }

    fn reattach(&mut self, source: &Source) -> Result<()> {
        let heap = &self.attachment.heap;
        let other_heap = |newest: &Attachment| !Arc::ptr_eq(&newest.heap, heap);
        self.start_over(source.renew(other_heap, || source.origin.attach(&heap.greeting))?);
        // Another thread's attachment may be as outdated as ours was.
        if source.origin.is_replaced(&self.attachment.heap) {
            self.start_over(
                source.renew(|_| false, || source.origin.attach(&self.attachment.heap.greeting))?,
            );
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
