//! One thread's way to the heap: direct, through the bookkeeper, or to be found anew.
//!
//! A call is tried in up to three ways, of which each handles more cases than the one before:
//!
//! 1. [`Session::read_at_once`] and [`Session::write_at_once`] make one attempt at the usual case.
//!    They are compiled into their callers, and every instruction in them counts.
//! 2. [`Session::try_read`] and [`Session::try_write`] do whatever the store needs, on the route that
//!    the thread already has, if nothing has changed: no fork, no new heap, no new bookkeeper.
//! 3. [`Session::read`] and [`Session::write`] put that right first, with the gate shut.
//!
//! Only [`Session::choose_route`] picks a route.

mod upkeep;

use std::sync::Arc;

use kv_control::{Answer, Call, Done, Role};
use kv_heap::{ForkMark, Owner, host, rarely};
use kv_store::{
    BlockId, Caller, Declined, MAX_KEY_BYTES, Observer, Once, OwnCounters, Reader, Store, Writer,
};

use crate::attachment::{Attachment, Heap, Source, is_watched};
use crate::batch::Outcomes;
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
}

/// The usual case of a read. `None` if it has had no effect.
pub(crate) trait Attempt {
    type Output;
    fn run<O: Observer>(self, store: &Store, reader: Reader<'_, O>) -> Option<Self::Output>;
}

enum Route {
    Direct(Direct),
    /// Reads are direct. Writes, and reports of the reads, go to the bookkeeper.
    Guarded(Link),
    /// None has been chosen yet, or the last one is of no more use.
    Unknown,
}

impl Route {
    /// If reads are reported to the bookkeeper.
    #[inline(always)]
    fn link(&self) -> Option<&Link> {
        match self {
            Self::Guarded(link) => Some(link),
            Self::Direct(direct) => direct.reporter.as_ref(),
            Self::Unknown => None,
        }
    }
}

pub(crate) struct Session {
    attachment: Arc<Attachment>,
    /// These two are the attachment's, one load nearer.
    heap: Arc<Heap>,
    fork: ForkMark,
    /// No other living thread of this process has the same number.
    thread: u16,
    route: Route,
    /// Present if reads may be attempted at once, and are counted in the heap.
    read_counters: Option<OwnCounters>,
    verifies_reads: bool,
    retry_at: u64,
}

impl Session {
    pub fn new(attachment: Arc<Attachment>, thread: u16, verifies_reads: bool) -> Self {
        Self {
            heap: attachment.heap.clone(),
            fork: attachment.fork.clone(),
            route: Route::Unknown,
            read_counters: None,
            retry_at: 0,
            attachment,
            thread,
            verifies_reads,
        }
    }

    fn start_over(&mut self, attachment: Arc<Attachment>) {
        *self = Self::new(attachment, self.thread, self.verifies_reads);
    }

    /// For a thread that ends. Its counters pass to the next.
    pub fn end(self) {
        if let Route::Direct(Direct { caller, .. }) = &self.route
            && !self.fork.is_inherited()
        {
            let heap = &self.heap;
            heap.gate.pass(|_| heap.store.release_block(caller.block, caller.owner));
        }
    }

    #[inline(always)]
    pub fn read_at_once<A: Attempt>(&mut self, attempt: A) -> Option<A::Output> {
        if self.fork.is_inherited() {
            return None;
        }
        let Some(counters) = &self.read_counters else {
            rarely();
            return self.report_at_once(attempt);
        };
        let (heap, store) = (&*self.heap, &self.heap.store);
        heap.gate.attempt(
            #[inline(always)]
            |_| {
                if !heap.is_current() {
                    return None;
                }
                attempt.run(store, store.reader(counters.get()))
            },
        )
    }

    /// The same where reads are reported to the bookkeeper.
    #[inline(always)]
    fn report_at_once<A: Attempt>(&mut self, attempt: A) -> Option<A::Output> {
        let (store, link) = (&self.heap.store, self.route.link().filter(|_| !self.verifies_reads)?);
        let output = self.heap.gate.attempt_to_read(
            #[inline(always)]
            || {
                if !is_watched_by(link, store) {
                    return None;
                }
                attempt.run(store, store.reader(&link.report))
            },
        );
        self.keep_reporting();
        output
    }

    /// `None` if it has had no effect: call [`Session::read`].
    pub fn try_read<Q: Query>(&mut self, query: &mut Q) -> Option<Q::Output> {
        let (heap, store) = (&*self.heap, &self.heap.store);
        let is_usable = !self.fork.is_inherited()
            && heap.gate.pass_to_read(|| match (self.route.link(), &self.route) {
                (Some(link), _) => is_watched_by(link, store),
                (None, Route::Direct(_)) if is_watched(store) => {
                    !heap.gate.lets_reads_through() || host::coarse_millis() < self.retry_at
                }
                (None, Route::Direct(_)) => heap.is_just_checked(),
                (None, _) => false,
            });
        if is_usable { self.run(query).ok() } else { None }
    }

    /// Reading needs no route, so it goes on without one if it must.
    pub fn read<Q: Query>(&mut self, source: &Source, query: &mut Q) -> Result<Q::Output> {
        self.forget_parent();
        // While a heap is copied to one of another size, it still has every item's newest value.
        let heap = &self.heap;
        if !(heap.gate.pass_to_read(|| heap.store.is_retired()) && source.origin.is_in_place(heap))
        {
            self.follow_heap(source)?;
        }
        if host::coarse_millis() >= self.retry_at
            && self.choose_route(source).and_then(|()| self.choose_reporter(source)).is_err()
        {
            self.retry_at = host::coarse_millis() + RETRY_MILLIS;
        }
        self.run(query).map_err(|error| self.explain(error))
    }

    fn run<Q: Query>(&mut self, query: &mut Q) -> Result<Q::Output, kv_store::Error> {
        let (heap, store) = (&*self.heap, &self.heap.store);
        let verify = self.verifies_reads;
        let block = match &self.route {
            Route::Direct(direct) => Some(direct.caller.block),
            _ => (heap.role == Role::Direct).then_some(BlockId::SHARED),
        };
        let result = match (self.route.link(), block) {
            (Some(link), _) => heap
                .gate
                .pass_to_read(|| query.run(store, store.reader(&link.report).verifying(verify))),
            (None, Some(block)) => heap.gate.pass(|_| {
                query.run(store, store.reader(store.thread_counters(block)).verifying(verify))
            }),
            (None, None) => {
                heap.gate.pass_to_read(|| query.run(store, store.reader(()).verifying(verify)))
            }
        };
        self.keep_reporting();
        result
    }

    /// Gives `attempt` copies of the key and the value. `None` if it has had no effect.
    #[inline(always)]
    pub fn write_at_once<T>(
        &mut self,
        data: [&[u8]; 2],
        attempt: impl FnOnce(&Writer<'_, Once>, [&[u8]; 2]) -> Option<T>,
    ) -> Option<T> {
        let Route::Direct(direct) = &mut self.route else { return None };
        if self.fork.is_inherited() {
            return None;
        }
        direct.write_at_once(&self.heap, data, attempt)
    }

    /// `None` if it has had no effect: call [`Session::write`].
    pub fn try_write(&mut self, call: &Call, data: [&[u8]; 2], out: &mut [u8]) -> Option<Answer> {
        let Route::Direct(direct) = &mut self.route else { return None };
        if self.fork.is_inherited() || direct.needs_care {
            return None;
        }
        let answer = direct.try_write(&self.heap, call, data, out)?;
        (!answer.as_ref().is_err_and(is_curable)).then_some(answer)
    }

    /// Goes on from the first key that has no outcome, as far as this route allows. It returns an
    /// error only if the call must not go on.
    pub fn try_write_batch(
        &mut self,
        call: &Call,
        data: &[[&[u8]; 2]],
        outcomes: &mut Outcomes,
    ) -> Option<kv_store::Error> {
        let Route::Direct(direct) = &mut self.route else { return None };
        if self.fork.is_inherited() || direct.needs_care {
            return None;
        }
        direct.try_write_batch(&self.heap, call, data, outcomes).err().filter(|it| !is_curable(it))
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
            let heap = &self.heap;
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
                    source.origin.restore_liveness_check(&self.heap)?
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
            Route::Direct(direct) => return direct.write(&self.heap, &call, data, out),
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
        if self.fork.is_inherited() {
            let ours = |newest: &Attachment| !newest.fork.is_inherited();
            self.start_over(source.renew(ours, || source.origin.rejoin(&self.heap))?);
        }
        let (heap, store) = (&*self.heap, &self.heap.store);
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
                let caller = Caller {
                    owner: presence.owner().thread(self.thread),
                    block: heap.gate.pass(|_| store.claim_block(presence.owner())),
                    lock_timeout: source.origin.options.lock_timeout,
                };
                let counts_at_once = !self.verifies_reads && !heap.gate.lets_reads_through();
                self.read_counters = store.own_counters(caller.block).filter(|_| counts_at_once);
                self.route = Route::Direct(Direct::new(store, caller));
            }
            (_, None) => {
                self.route = Route::Unknown;
                self.route = Route::Guarded(Link::open(&source.origin, heap)?);
            }
        }
        Ok(())
    }

    /// While there is none, reads open the gate and count themselves.
    fn choose_reporter(&mut self, source: &Source) -> Result<()> {
        let (gate, store) = (&self.heap.gate, &self.heap.store);
        if let Route::Direct(Direct { reporter, .. }) = &mut self.route
            && gate.lets_reads_through()
            && !reporter.as_ref().is_some_and(|it| gate.pass_to_read(|| is_watched_by(it, store)))
        {
            *reporter = None;
            // During a resize, each read would open one more.
            if gate.pass_to_read(|| is_watched(store)) {
                *reporter = Some(Link::open(&source.origin, &self.heap)?);
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn keep_reporting(&mut self) {
        match &mut self.route {
            Route::Guarded(link) => {
                if !link.keep_reporting() {
                    self.route = Route::Unknown;
                }
            }
            Route::Direct(direct) => _ = direct.reporter.take_if(|link| !link.keep_reporting()),
            Route::Unknown => {}
        }
    }

    fn forget_parent(&mut self) {
        if self.fork.is_inherited() {
            self.route = Route::Unknown;
        }
    }

    /// Moves on to the current heap, if ours has been replaced.
    fn follow_heap(&mut self, source: &Source) -> Result<()> {
        let heap = &*self.heap;
        let (watched, retired) =
            heap.gate.pass_to_read(|| (is_watched(&heap.store), heap.store.is_retired()));
        if watched || !retired && source.origin.check_in_place(heap) {
            return Ok(());
        }
        self.reattach(source)
    }

    fn reattach(&mut self, source: &Source) -> Result<()> {
        let heap = &self.heap;
        let other_heap = |newest: &Attachment| !Arc::ptr_eq(&newest.heap, heap);
        self.start_over(source.renew(other_heap, || source.origin.attach(&heap.greeting))?);
        // Another thread's attachment may be as outdated as ours was.
        if source.origin.is_replaced(&self.heap) {
            self.start_over(source.renew(|_| false, || source.origin.attach(&self.heap.greeting))?);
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
        let heap = &self.heap;
        let info = heap.gate.pass(|_| heap.store.client(owner));
        let name = info.map(|info| info.printable_name()).unwrap_or_default();
        Holder { client: owner.serial(), pid: info.map(|info| info.pid), name }
    }
}

#[inline(always)]
fn is_watched_by(link: &Link, store: &Store) -> bool {
    is_watched(store) && store.keeper_id() == link.keeper_id
}

/// Whether [`Session::write`] can put it right.
fn is_curable(error: &kv_store::Error) -> bool {
    matches!(error, kv_store::Error::Retired | kv_store::Error::Unverifiable(_))
}
