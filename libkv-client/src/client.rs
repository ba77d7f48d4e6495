use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use kv_control::{Call, Done, Folder, Greeting, POOL_NAME_RULE, Role, is_pool_name};
use kv_gate::{Gate, is_protected};
use kv_heap::{NoCancel, NoKeys};
use kv_store::Declined;

use crate::attachment::{Origin, Source};
use crate::newest::Newest;
use crate::per_thread::PerThread;
use crate::session::{Query, Session};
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
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Gated => "gated",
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

    pub(crate) fn with_options(options: Options) -> Result<Self> {
        let _no_cancel = NoCancel::begin();
        // Both use the dynamic linker, which needs much stack, so they come while we have used little.
        kv_heap::c_library::prepare();
        crate::thread::prepare();
        Self::attach_prepared(options)
    }

    #[inline(never)]
    fn attach_prepared(options: Options) -> Result<Self> {
        let folder = options.dir.as_deref().map_or_else(Folder::find, Folder::at);
        if !is_pool_name(&options.pool) {
            return Err(Error::unusable(
                &folder,
                format!("{POOL_NAME_RULE}, unlike {:?}", options.pool),
            ));
        }
        let gate = match &options.gate {
            Ok(crate::Gate::On) => Gate::with_keys(),
            Ok(crate::Gate::Off) => Err(NoKeys::TurnedOff),
            Err(mistake) => return Err(Error::unusable(&folder, mistake)),
        };
        let (gate, no_keys) = (gate.unwrap_or(Gate::ABSENT), gate.err());
        let role = if options.guarded { Role::Guarded } else { Role::Direct };
        let greeting = Greeting::new(&options.pool, role, gate.has_keys());
        let origin = Origin { options, folder, gate, no_keys };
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
        match self.0.source.newest.get().heap.role {
            Role::Direct if self.0.source.origin.gate.has_keys() => Protection::Gated,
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

    /// Whether the bookkeeper allows this client no writes at all.
    pub fn is_read_only(&self) -> bool {
        self.0.source.newest.get().heap.role == Role::ReadOnly
    }

    /// The bookkeeper's folder.
    pub fn dir(&self) -> &Path {
        self.0.source.origin.folder.path()
    }

    /// The pool's name.
    pub fn pool(&self) -> &str {
        &self.options().pool
    }

    pub(crate) fn options(&self) -> &Options {
        &self.0.source.origin.options
    }

    /// Every read goes through here, after asking [`are_safe`] about its arguments.
    #[inline(always)]
    pub(crate) fn query<Q: Query, T>(
        &self,
        safe: bool,
        mut query: Q,
        finish: impl Fn(Q::Output) -> Result<T>,
    ) -> Result<T> {
        let verify = self.0.source.origin.options.verify_reads;
        match self.enter_quickly(
            safe,
            #[inline(always)]
            |session| session.try_read(verify, &mut query),
        ) {
            Ok(Some(output)) => finish(output),
            Ok(None) => {
                self.enter(safe, move |session, source| finish(session.read(source, &mut query)?))
            }
            Err(Panicked) => Err(Error::Internal),
        }
    }

    /// Every write goes through here. It is inlined, and `call` is a function, so that each caller
    /// gets only its own call's code.
    #[inline(always)]
    pub(crate) fn write<T>(
        &self,
        call: impl Fn() -> Call,
        [key, value]: [&[u8]; 2],
        out: &mut [u8],
        reduce: impl Fn(Result<Done, Declined>) -> T,
    ) -> Result<T> {
        let (safe, mut failure) = (are_safe([key, value, out]), None);
        match self.enter_quickly(
            safe,
            #[inline(always)]
            |session| session.try_write(&call, ([key, value], out), &reduce, &mut failure),
        ) {
            Ok(Some(result)) => Ok(result),
            Ok(None) => match failure {
                Some(error) => Err(self.explain(error)),
                None => self.write_slowly(safe, call(), [key, value], out).map(reduce),
            },
            Err(Panicked) => Err(Error::Internal),
        }
    }

    /// [`Client::write`] for the calls that are too rare to deserve their own copy of it.
    #[inline(never)]
    pub(crate) fn call(
        &self,
        call: Call,
        key: &[u8],
        out: &mut [u8],
    ) -> Result<Result<Done, Declined>> {
        self.write(|| call, [key, &[]], out, |outcome| outcome)
    }

    #[cold]
    fn write_slowly(
        &self,
        safe: bool,
        call: Call,
        data: [&[u8]; 2],
        out: &mut [u8],
    ) -> Result<Result<Done, Declined>> {
        self.enter(safe, move |session, source| session.write(source, call, data, out))
    }

    #[cold]
    fn explain(&self, error: kv_store::Error) -> Error {
        self.enter(true, move |session, _| Ok(session.explain(error))).unwrap_or_else(|other| other)
    }

    /// Results stay in registers only if no slow path returns them too, so the two are kept apart.
    #[inline(always)]
    fn enter_quickly<T>(
        &self,
        safe: bool,
        work: impl FnOnce(&mut Session) -> Option<T>,
    ) -> Result<Option<T>, Panicked> {
        if !safe {
            return Ok(None);
        }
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
    fn enter<T>(
        &self,
        safe: bool,
        work: impl FnOnce(&mut Session, &Source) -> Result<T>,
    ) -> Result<T> {
        if !safe {
            return Err(Error::ProtectedPointer);
        }
        let (shared, _no_cancel) = (&self.0, NoCancel::begin());
        let create = |thread| Session::new(shared.source.newest.get(), thread);
        catch_unwind(AssertUnwindSafe(|| {
            shared.sessions.with(shared, create, |session| work(session, &shared.source))
        }))
        .unwrap_or_else(|_| Err(Error::Internal))
    }
}

struct Panicked;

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
