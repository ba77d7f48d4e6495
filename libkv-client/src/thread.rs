//! What libkv knows of the calling thread: its number, whether it is inside a call, and whom to tell
//! when it ends.

use std::cell::RefCell;
use std::ffi::c_void;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};
use std::sync::{Arc, Weak};

use kv_heap::{NoCancel, ThreadState};

use crate::Result;

pub(crate) const MAX_THREADS: usize = 1 << 16;

/// A thread's number passes to another thread only when it has ended.
static TAKEN: [AtomicU64; MAX_THREADS / 64] = [const { AtomicU64::new(0) }; MAX_THREADS / 64];

/// Something that keeps state for each thread.
pub(crate) trait ThreadUser {
    /// Runs on the thread that ends.
    fn forget_thread(&self, call: &InCall);
}

thread_local! {
    /// It has no destructor, so that it can be used at any time in its thread's life.
    static USERS: RefCell<ManuallyDrop<Vec<Weak<dyn ThreadUser>>>> =
        const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

/// Proof that this thread is inside a call, and inside no other. A signal handler could start one.
pub(crate) struct InCall(&'static ThreadState);

impl InCall {
    #[inline(always)]
    pub fn begin() -> Option<Self> {
        let state = ThreadState::get();
        if state.in_call.get() {
            return None;
        }
        state.in_call.set(true);
        // With the fence in `drop`, it keeps the call's work between the two stores, as a signal
        // handler on this thread sees them.
        compiler_fence(SeqCst);
        Some(Self(state))
    }

    /// What [`InCall::keep_at_hand`] was last given, if that was for this client.
    #[inline(always)]
    pub fn at_hand(&self, client: u64) -> Option<*mut ()> {
        (self.0.client.get() == client).then(|| self.0.session.get())
    }

    pub fn keep_at_hand(&self, client: u64, session: *mut ()) {
        self.0.client.set(client);
        self.0.session.set(session);
    }

    /// Zero until the thread has taken one.
    #[inline(always)]
    pub fn number(&self) -> usize {
        self.0.number.get().into()
    }

    pub fn take_number(&self) -> Result<usize> {
        if self.number() != 0 {
            return Ok(self.number());
        }
        // No thread may get zero.
        TAKEN[0].fetch_or(1, Relaxed);
        let take = |bits: u64| (bits != u64::MAX).then(|| bits | 1 << bits.trailing_ones());
        for (index, word) in TAKEN.iter().enumerate() {
            // Pairs with the release in `end_thread`, so we see the slots that it has emptied.
            if let Ok(bits) = word.fetch_update(Acquire, Relaxed, take) {
                let number = index * 64 + bits.trailing_ones() as usize;
                self.0.number.set(number as u16);
                watch_for_exit();
                return Ok(number);
            }
        }
        Err(std::io::Error::other(format!("{MAX_THREADS} threads use libkv, which is too many"))
            .into())
    }

    pub fn tell_at_exit(&self, user: &Arc<impl ThreadUser + 'static>) {
        USERS.with_borrow_mut(|users| {
            users.retain(|user| user.strong_count() > 0);
            users.push(Arc::downgrade(user) as Weak<_>);
        });
    }
}

impl Drop for InCall {
    #[inline]
    fn drop(&mut self) {
        compiler_fence(SeqCst);
        self.0.in_call.set(false);
    }
}

/// One more than the POSIX key whose destructor tells us that a thread ends. Unlike a thread
/// variable's destructor, that needs no memory, and it works for a thread that first calls us from
/// another key's destructor. It is not a `OnceLock`, which a child could inherit half set.
static EXIT_KEY: AtomicU64 = AtomicU64::new(0);

/// Call before attaching.
pub(crate) fn prepare() {
    let mut key = 0;
    // SAFETY: the pointer is valid, and a key that lost the race has no values.
    unsafe {
        if EXIT_KEY.load(Relaxed) == 0 && libc::pthread_key_create(&mut key, Some(end_thread)) == 0
        {
            stay_loaded();
            // Pairs with the load in `watch_for_exit`, which needs the C library's record of the key.
            if EXIT_KEY.compare_exchange(0, u64::from(key) + 1, Release, Relaxed).is_err() {
                libc::pthread_key_delete(key);
            }
        }
    }
}

fn watch_for_exit() {
    // Pairs with the exchange in `prepare`.
    if let Some(key) = EXIT_KEY.load(Acquire).checked_sub(1) {
        // SAFETY: the key exists. Its value only has to differ from null.
        unsafe { libc::pthread_setspecific(key as libc::pthread_key_t, std::ptr::dangling()) };
    }
}

/// If we are part of a shared library, `dlclose` must not take the key's destructor away.
fn stay_loaded() {
    let mut place = MaybeUninit::<libc::Dl_info>::uninit();
    let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
    // SAFETY: `dladdr` fills the place in if it succeeds, and nothing is loaded.
    unsafe {
        if libc::dladdr(end_thread as *const c_void, place.as_mut_ptr()) != 0
            && libc::dlopen(place.assume_init().dli_fname, flags).is_null()
        {
            // We are part of the program itself, and leave it no error to find.
            libc::dlerror();
        }
    }
}

extern "C" fn end_thread(_: *mut c_void) {
    let _no_cancel = NoCancel::begin();
    // A thread that is ended inside a call leaves its values half changed, so nobody may get them.
    let Some(call) = InCall::begin() else { return };
    let users = USERS.with_borrow_mut(|users| std::mem::take(&mut **users));
    users.iter().filter_map(Weak::upgrade).for_each(|user| user.forget_thread(&call));
    if let number @ 1.. = call.0.number.take() {
        // Pairs with the acquire in `take_number`.
        TAKEN[usize::from(number / 64)].fetch_and(!(1 << (number % 64)), Release);
    }
}
