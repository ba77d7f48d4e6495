//! Which way each server is reached, and for how long that is believed.
//!
//! Each thread has its own routes, since it may have its own network namespace. No lock is waited
//! for, because a forked child could inherit it.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString, OsStr, c_void};
use std::mem::ManuallyDrop;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock};

use kv_heap::host::coarse_millis;
use kv_heap::{FileId, NoCancel};
use libkv_client::Client;
use libkv_client::internal::keeper_id;

use crate::abi::{Instance, flag};
use crate::handle::{Handle, field};
use crate::identify::{Identity, Local, identify, stand_in};
use crate::settings::{self, Direct, explain};
use crate::symbols::real;

/// When to ask again, in case a bookkeeper has come: one that was not there, and one that replaces
/// another server.
const SOON_MILLIS: u64 = 1000;
const LATER_MILLIS: u64 = 60_000;

/// The program may have moved to another namespace or folder before it made a handle.
static HANDLES_MADE: AtomicU64 = AtomicU64::new(0);

/// Counts the calls that make, change or free a list of servers. While it stands still, a list of
/// one server at the same address is the same list.
pub static LIST_CHANGES: AtomicU64 = AtomicU64::new(0);

/// What any thread last found out, so that others need not ask the server.
static KNOWN: Mutex<Vec<Route>> = Mutex::new(Vec::new());

thread_local! {
    /// It has no destructor, so that it can be used to the very end of its thread.
    static ROUTES: RefCell<ManuallyDrop<Vec<Route>>> =
        const { RefCell::new(ManuallyDrop::new(Vec::new())) };
    static LAST: Cell<Option<Last>> = const { Cell::new(None) };
}

/// The route that this thread last took to a heap, from a handle with one server.
#[derive(Clone, Copy)]
struct Last {
    server: *const Instance,
    list_changes: u64,
    until: u64,
    client: &'static Client,
}

/// Its destructor frees a thread's routes and buffers, and runs again if another destructor has made new ones.
static EXIT_KEY: OnceLock<libc::pthread_key_t> = OnceLock::new();

/// Each variant holds one pointer at most, so that it is returned in registers.
#[derive(Clone, Copy)]
pub enum Way {
    Heap(&'static Local),
    Socket,
    /// The socket of a bookkeeper, which the user has ruled out, or none at all.
    Denied(&'static String),
}

#[derive(Clone)]
struct Route {
    name: CString,
    port: u16,
    /// What gives the name its meaning: the socket's file, or the network namespace.
    place: Option<FileId>,
    identity: Identity,
    /// Whether anything has ever been found at the address.
    has_listened: bool,
    /// Until this millisecond, and while no handle is made, nothing is checked.
    until: u64,
    handles_made: u64,
}

/// Call while we are loaded, before any thread can ask.
pub fn prepare() {
    extern "C" fn forget_routes(_: *mut c_void) {
        LAST.set(None);
        crate::mget::free_scratch();
        ROUTES.with(|routes| routes.try_borrow_mut().map(|mut all| **all = Vec::new()).ok());
    }
    let mut key = 0;
    // SAFETY: the pointer is valid, and we are never unloaded.
    if unsafe { libc::pthread_key_create(&mut key, Some(forget_routes)) } == 0 {
        EXIT_KEY.get_or_init(|| key);
    }
}

pub fn note_new_handle() {
    HANDLES_MADE.fetch_add(1, Relaxed);
    LIST_CHANGES.fetch_add(1, Relaxed);
}

/// What [`way_to`] would find, if `server` is the start of the list that this thread last used.
#[inline(always)]
pub fn last_heap(server: *const Instance) -> Option<&'static Client> {
    let last = LAST.get()?;
    if last.server != server || last.list_changes != LIST_CHANGES.load(Relaxed) {
        return None;
    }
    (coarse_millis() < last.until).then_some(last.client)
}

pub fn way_to(handle: Handle, server: *const Instance) -> Way {
    // SAFETY: the server belongs to a live handle.
    let (name, port) =
        unsafe { (real::memcached_server_name(server), real::memcached_server_port(server)) };
    // SAFETY: the name is a C string. A path means a unix socket, whatever port came with it.
    let port = if unsafe { name.read() } == b'/'.cast_signed() { 0 } else { port };
    let find = |routes: &RefCell<ManuallyDrop<Vec<Route>>>| {
        let mut routes = routes.try_borrow_mut().ok()?;
        // SAFETY: both are C strings.
        let has_name = |route: &Route| unsafe { libc::strcmp(route.name.as_ptr(), name) } == 0;
        let is_it = |route: &&mut Route| route.port == port && has_name(route);
        let route = match routes.iter_mut().find(is_it) {
            Some(route) => route,
            None => {
                // SAFETY: as above.
                routes.push(Route::new(unsafe { CStr::from_ptr(name) }, port));
                routes.last_mut()?
            }
        };
        let list_changes = LIST_CHANGES.load(Relaxed);
        if coarse_millis() >= route.until || route.handles_made != HANDLES_MADE.load(Relaxed) {
            route.refresh(handle);
        }
        LAST.set(match route.identity {
            Identity::Ours(Local { client, .. }) if field!(handle, server_count) == 1 => {
                Some(Last { server, list_changes, until: route.until, client })
            }
            _ => None,
        });
        Some(match route.identity {
            Identity::Ours(local) => Way::Heap(local),
            Identity::Denied(reason)
                if settings::direct() >= Direct::Require || !route.has_listened =>
            {
                Way::Denied(reason)
            }
            _ => Way::Socket,
        })
    };
    ROUTES.with(find).unwrap_or(Way::Socket)
}

impl Route {
    #[cold]
    fn new(name: &CStr, port: u16) -> Self {
        if let Some(&key) = EXIT_KEY.get() {
            // SAFETY: the key exists. Its value only has to differ from null.
            unsafe { libc::pthread_setspecific(key, std::ptr::dangling()) };
        }
        Self {
            name: name.into(),
            port,
            place: None,
            identity: Identity::Absent,
            has_listened: false,
            until: 0,
            handles_made: 0,
        }
    }

    #[cold]
    fn refresh(&mut self, handle: Handle) {
        let (now, handles_made) = (coarse_millis(), HANDLES_MADE.load(Relaxed));
        let is_new = std::mem::replace(&mut self.handles_made, handles_made) != handles_made;
        if is_new {
            self.follow_place();
        }
        match self.identity {
            Identity::Ours(&Local { client, keeper_id: Some(id), .. })
                if keeper_id(client) == Some(id) =>
            {
                self.until = now + 1
            }
            _ if now < self.until => {}
            // Writes that are still on their way over the socket could overtake direct ones.
            Identity::Absent | Identity::Denied(_) | Identity::Silent | Identity::OtherServer
                if !is_new && !handle.has(flag::REPLY) =>
            {
                self.until = now + SOON_MILLIS;
            }
            _ => {
                // A cancellation waits for the answer, whose wait is short.
                let _no_cancel = NoCancel::begin();
                if catch_unwind(AssertUnwindSafe(|| self.ask(handle))).is_err() {
                    self.until = now + LATER_MILLIS;
                }
            }
        }
    }

    fn follow_place(&mut self) {
        let path = if self.port == 0 { self.name.to_bytes() } else { b"/proc/thread-self/ns/net" };
        let place = FileId::at(OsStr::from_bytes(path).as_ref()).ok();
        // A socket's file is gone while its bookkeeper restarts.
        if (place != self.place && place.is_some()) || self.until == 0 {
            let all = KNOWN.try_lock();
            let known = (all.iter().flat_map(|all| all.iter()))
                .find(|known| known.is_for(self) && known.place == place && place.is_some());
            let (identity, until) =
                known.map_or((Identity::Absent, 0), |known| (known.identity.clone(), known.until));
            (self.place, self.identity, self.until) = (place, identity, until);
            // A socket's file is gone while its server restarts, so then any place counts.
            let mut same = all.iter().flat_map(|all| all.iter()).filter(|known| known.is_for(self));
            self.has_listened =
                same.any(|known| known.has_listened && place.is_none_or(|_| known.place == place));
        } else if place.is_none() && self.port != 0 {
            // Without /proc, only asking tells.
            (self.identity, self.until) = (Identity::Absent, 0);
        }
    }

    fn is_for(&self, other: &Self) -> bool {
        (&self.name, self.port) == (&other.name, other.port)
    }

    fn ask(&mut self, handle: Handle) {
        let identity = match settings::direct() {
            Direct::Off => Identity::Remote,
            _ => identify(&self.name, self.port, handle.is_binary()),
        };
        let (was_ours, was_asked) = (matches!(self.identity, Identity::Ours(_)), self.until != 0);
        let stood_in = matches!(self.identity, Identity::Ours(Local { keeper_id: None, .. }));
        self.has_listened |= !matches!(identity, Identity::Absent);
        let identity = match identity {
            // A server that is restarting will be back, and must not miss what is written meanwhile.
            Identity::Absent if stood_in || !self.has_listened => stand_in(),
            other => other,
        };
        self.until = coarse_millis().saturating_add(match identity {
            Identity::Ours(Local { keeper_id: None, .. }) => SOON_MILLIS,
            Identity::Ours(_) => 1,
            Identity::Absent if was_ours => 1,
            Identity::Absent | Identity::Denied(_) => SOON_MILLIS,
            Identity::Silent => 10 * SOON_MILLIS,
            Identity::OtherServer => LATER_MILLIS,
            Identity::Remote => u64::MAX,
        });
        // The heap outlives its bookkeeper, and stays ours until another server takes the address.
        if was_ours && matches!(identity, Identity::Absent | Identity::Silent) {
            return;
        }
        let changed = std::mem::discriminant(&identity) != std::mem::discriminant(&self.identity);
        self.identity = identity;
        if changed || !was_asked {
            self.explain();
        }
        if let Ok(mut known) = KNOWN.try_lock() {
            known.retain(|known| !known.is_for(self));
            known.push(self.clone());
        }
    }

    fn explain(&self) {
        let choice = match self.identity {
            Identity::Ours(Local { client, .. }) => {
                let why = client.why_ungated().map(|why| format!(" ({why})")).unwrap_or_default();
                format!("direct, {}{why}, in {:?}", client.protection(), client.dir())
            }
            Identity::Denied(reason) => format!("not direct: {reason}"),
            Identity::OtherServer => "socket: it is not a bookkeeper".into(),
            Identity::Remote if settings::direct() == Direct::Off => {
                "socket: KV_DIRECT is off".into()
            }
            Identity::Remote => "socket: it is not on this host".into(),
            Identity::Absent => "socket: nothing listens there".into(),
            Identity::Silent => "socket: it does not answer".into(),
        };
        let port = if self.port == 0 { String::new() } else { format!(":{}", self.port) };
        explain(format_args!("{}{port}: {choice}", self.name.to_bytes().escape_ascii()));
    }
}
