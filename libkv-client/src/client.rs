use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use kv_control::{Call, Done, Folder, Greeting, POOL_NAME_RULE, Role, is_pool_name};
use kv_gate::{Forbids, Gate, is_protected};
use kv_heap::{NoCancel, NoKeys};
use kv_store::{Declined, MAX_KEY_BYTES, Once, Writer};

use crate::attachment::{Origin, Source};
use crate::newest::Newest;
use crate::per_thread::PerThread;
use crate::session::{Attempt, Query, Session};
use crate::standalone::Temporary;
use crate::thread::{InCall, ThreadUser};
use crate::{Error, Options, Result};

/// A handle on the cache. Clones share one attachment, which ends with the last of them.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    source: Source,
    sessions: PerThread<Session>,
}

/// What keeps this program's own bugs out of the heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protection {
    /// A protection key shuts the heap, except to a thread that is inside a call.
    Gated,
    /// The heap is mapped read-only, and writes go through the bookkeeper.
    Guarded,
    /// Nothing: no protection key is to be had. [`Client::why_ungated`] says why.
    Ungated,
    /// A protection key lets any thread read the heap, but only one that is inside a call write to
    /// it. See [`Gate::Writes`](crate::Gate::Writes).
    GatedWrites,
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Gated => "gated",
            Self::GatedWrites => "gated-writes",
            Self::Guarded => "guarded",
            Self::Ungated => "ungated",
        })
    }
}

impl Client {
    /// Attaches with the default [`Options`].
    pub fn attach() -> Result<Self> {
        Options::new().attach()
    }

    /// A new, empty cache of 64 MiB that needs no bookkeeper, for tests. Only its clones and forked
    /// children share it. It has no name, and is gone with its last user, however that ends.
    ///
    /// ```
    /// let cache = libkv_client::Client::temporary()?;
    /// cache.set("greeting", "hello")?;
    /// assert_eq!(libkv_client::Client::temporary()?.get("greeting")?, None);
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    pub fn temporary() -> Result<Self> {
        Options::new().temporary(Temporary::USUAL_BYTES)
    }

    pub(crate) fn with_options(options: Options, temporary: Option<Temporary>) -> Result<Self> {
        let _no_cancel = NoCancel::begin();
        // Both use the dynamic linker, which needs much stack, so they come while we have used little.
        kv_heap::c_library::prepare();
        crate::thread::prepare();
        Self::attach_prepared(options, temporary)
    }

    #[inline(never)]
    fn attach_prepared(options: Options, temporary: Option<Temporary>) -> Result<Self> {
        let folder = match (&temporary, &options.dir, &options.create) {
            (Some(_), ..) => Temporary::folder(),
            (None, _, Some(Err(mistake))) => {
                return Err(Error::unusable(
                    &options.dir.as_deref().map_or_else(Folder::find, Folder::at),
                    mistake,
                ));
            }
            (None, Some(dir), _) => Folder::at(dir),
            (None, None, Some(_)) => Folder::find_or_own(),
            (None, None, None) => Folder::find(),
        };
        if !is_pool_name(&options.pool) {
            return Err(Error::unusable(
                &folder,
                format!("{POOL_NAME_RULE}, unlike {:?}", options.pool),
            ));
        }
        let gate = match &options.gate {
            Ok(crate::Gate::On) => Gate::with_keys(),
            Ok(crate::Gate::Writes) => Gate::forbidding(Forbids::Writes),
            Ok(crate::Gate::Off) => Err(NoKeys::TurnedOff),
            Err(mistake) => return Err(Error::unusable(&folder, mistake)),
        };
        let (gate, no_keys) = (gate.unwrap_or(Gate::ABSENT), gate.err());
        let role = if options.guarded { Role::Guarded } else { Role::Direct };
        let greeting = Greeting::new(&options.pool, role, gate.has_keys());
        let path = folder.heap(&options.pool);
        let origin = Origin { options, folder, path, temporary, gate, no_keys };
        let newest = Newest::new(origin.attach(&greeting)?);
        Ok(Self(Arc::new(Shared { source: Source { origin, newest }, sessions: PerThread::new() })))
    }

    /// The protection in force.
    ///
    /// ```
    /// # let _bookkeeper = kv_tests::for_doc_test();
    /// # let cache = libkv_client::Client::attach()?;
    /// if cache.protection() == libkv_client::Protection::Ungated {
    ///     eprintln!("a stray pointer in this program could damage the cache");
    /// }
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    pub fn protection(&self) -> Protection {
        let gate = self.0.source.origin.gate;
        match self.0.source.newest.get().heap.role {
            Role::Direct if gate.lets_reads_through() => Protection::GatedWrites,
            Role::Direct if gate.has_keys() => Protection::Gated,
            Role::Direct => Protection::Ungated,
            Role::Guarded | Role::ReadOnly => Protection::Guarded,
        }
    }

    /// Why the protection is [`Protection::Ungated`], if it is.
    pub fn why_ungated(&self) -> Option<&'static str> {
        self.no_keys().map(NoKeys::as_str)
    }

    pub(crate) fn no_keys(&self) -> Option<NoKeys> {
        self.0.source.origin.no_keys.filter(|_| self.protection() == Protection::Ungated)
    }

    /// Whether this client is allowed no writes at all.
    pub fn is_read_only(&self) -> bool {
        self.0.source.newest.get().heap.role == Role::ReadOnly
    }

    /// The cache's folder. That of a temporary cache is empty.
    pub fn dir(&self) -> &Path {
        self.0.source.origin.folder.path()
    }

    /// The pool's name.
    pub fn pool(&self) -> &str {
        &self.options().pool
    }

    pub(crate) fn origin(&self) -> &Origin {
        &self.0.source.origin
    }

    pub(crate) fn options(&self) -> &Options {
        &self.0.source.origin.options
    }

    /// Makes one attempt at the usual case of a read, after its caller has asked [`are_safe`].
    #[inline(always)]
    pub(crate) fn read_at_once<A: Attempt>(&self, attempt: A) -> Option<A::Output> {
        let attempted = self.enter_quickly(
            #[inline(always)]
            |session| session.read_at_once(attempt),
        );
        // A read changes nothing, so it may be repeated.
        attempted.unwrap_or(None)
    }

    /// Any read, after its caller has asked [`are_safe`].
    #[inline(never)]
    pub(crate) fn query<Q: Query, T>(
        &self,
        safe: bool,
        mut query: Q,
        finish: impl Fn(Q::Output) -> Result<T>,
    ) -> Result<T> {
        if !safe {
            return Err(Error::ProtectedPointer);
        }
        match self.enter_quickly(|session| session.try_read(&mut query))? {
            Some(output) => finish(output),
            None => self.enter(move |session, source| finish(session.read(source, &mut query)?)),
        }
    }

    /// Makes one attempt at the usual case of a write. After `Ok(None)` it has had no effect.
    #[inline(always)]
    pub(crate) fn write_at_once<T>(
        &self,
        [key, value]: [&[u8]; 2],
        attempt: impl FnOnce(&Writer<'_, Once>, [&[u8]; 2]) -> Option<T>,
    ) -> Result<Option<T>, Panicked> {
        if !is_safe_key(key) || !value.is_empty() && is_protected(value) {
            return Ok(None);
        }
        self.enter_quickly(
            #[inline(always)]
            |session| session.write_at_once([key, value], attempt),
        )
    }

    /// Any write.
    #[inline(never)]
    pub(crate) fn write(
        &self,
        call: &Call,
        [key, value]: [&[u8]; 2],
        out: &mut [u8],
    ) -> Result<Result<Done, Declined>> {
        if !are_safe([key, value, out]) {
            return Err(Error::ProtectedPointer);
        }
        match self.enter_quickly(|session| session.try_write(call, [key, value], out))? {
            Some(answer) => answer.map_err(|error| self.explain(error)),
            None => self.enter(|session, source| session.write(source, *call, [key, value], out)),
        }
    }

    /// The same for a call that has no value.
    pub(crate) fn call(
        &self,
        call: Call,
        key: &[u8],
        out: &mut [u8],
    ) -> Result<Result<Done, Declined>> {
        self.write(&call, [key, &[]], out)
    }

    #[cold]
    pub(crate) fn explain(&self, error: kv_store::Error) -> Error {
        self.enter(move |session, _| Ok(session.explain(error))).unwrap_or_else(|other| other)
    }

    /// Results stay in registers only if no slow path returns them too, so the two are kept apart.
    #[inline(always)]
    pub(crate) fn enter_quickly<T>(
        &self,
        work: impl FnOnce(&mut Session) -> Option<T>,
    ) -> Result<Option<T>, Panicked> {
        let mut output = None;
        // Around the closure itself, the wrapper would keep it from being inlined.
        let parts = AssertUnwindSafe((&self.0.sessions, work, &mut output));
        catch_unwind(
            #[inline(always)]
            move || {
                let (sessions, work, output) = { parts }.0;
                *output = sessions.with_existing(work);
            },
        )
        .map_err(|_| Panicked)?;
        Ok(output)
    }

    #[cold]
    #[inline(never)]
    fn enter<T>(&self, work: impl FnOnce(&mut Session, &Source) -> Result<T>) -> Result<T> {
        let (shared, _no_cancel) = (&self.0, NoCancel::begin());
        let verifies_reads = self.options().verify_reads;
        let create = |thread| Session::new(shared.source.newest.get(), thread, verifies_reads);
        catch_unwind(AssertUnwindSafe(|| {
            shared.sessions.with(shared, create, |session| work(session, &shared.source))
        }))
        .unwrap_or_else(|_| Err(Error::Internal))
    }
}

/// The call may or may not have taken effect.
#[doc(hidden)]
pub struct Panicked;

impl From<Panicked> for Error {
    fn from(_: Panicked) -> Self {
        Self::Internal
    }
}

/// The length comes first, since that makes all later checks shorter.
#[inline(always)]
pub(crate) fn is_safe_key(key: &[u8]) -> bool {
    (1..=MAX_KEY_BYTES).contains(&key.len()) && !is_protected(key)
}

/// Whether none of the caller's memory lies behind the gate.
#[inline(always)]
pub(crate) fn are_safe<const N: usize>(arguments: [&[u8]; N]) -> bool {
    !arguments.into_iter().any(is_protected)
}

impl ThreadUser for Shared {
    fn forget_thread(&self, call: &InCall) {
        self.sessions.remove(call).into_iter().for_each(Session::end);
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("dir", &self.dir())
            .field("pool", &self.pool())
            .field("protection", &self.protection())
            .finish()
    }
}
