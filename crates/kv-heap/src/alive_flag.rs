//! Lets clients see, without a system call, whether the bookkeeper lives.
//!
//! The word is a robust futex: the kernel overwrites it when the thread that registered it ends.

use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::syscall::syscall;

const THREAD_ID_MASK: u32 = 0x3fff_ffff;

#[repr(transparent)]
pub struct AliveFlag(AtomicU32);

/// The kernel's `robust_list_head`, followed by its one entry.
#[repr(C)]
struct RobustList {
    first: *const u8,
    futex_offset: isize,
    pending: *const u8,
    entry_next: *const u8,
}
const HEAD_BYTES: usize = std::mem::offset_of!(RobustList, entry_next);

/// Keeps an [`AliveFlag`] raised until it is dropped or this thread dies. Meanwhile the thread must
/// not use robust pthread mutexes.
pub struct RaisedFlag<'a> {
    word: &'a AliveFlag,
    previous: usize,
    _list: Box<RobustList>,
}

impl AliveFlag {
    #[inline]
    pub fn is_raised(&self) -> bool {
        self.0.load(Relaxed) & THREAD_ID_MASK != 0
    }

    pub fn raise(&self) -> io::Result<RaisedFlag<'_>> {
        let null = std::ptr::null();
        let mut list =
            Box::new(RobustList { first: null, futex_offset: 0, pending: null, entry_next: null });
        list.first = (&raw const list.entry_next).cast();
        list.entry_next = (&raw const list.first).cast();
        list.futex_offset = self.0.as_ptr().addr().wrapping_sub(list.first.addr()) as isize;
        let (mut previous, mut previous_bytes) = (0usize, 0usize);
        // SAFETY: the out-pointers are valid, and the list stays allocated while it is registered.
        unsafe {
            let [head, bytes] =
                [&raw mut previous, &raw mut previous_bytes].map(<*mut _>::expose_provenance);
            syscall(libc::SYS_get_robust_list, &[0, head, bytes])?;
            let list = (&raw const *list).expose_provenance();
            syscall(libc::SYS_set_robust_list, &[list, HEAD_BYTES])?;
        }
        let alive_flag = RaisedFlag { word: self, previous, _list: list };
        alive_flag.renew();
        Ok(alive_flag)
    }
}

impl RaisedFlag<'_> {
    /// Sets the word again, in case it was damaged.
    pub fn renew(&self) {
        // SAFETY: `gettid` has no preconditions.
        self.word.0.store(unsafe { libc::gettid() } as u32, SeqCst);
    }
}

impl Drop for RaisedFlag<'_> {
    fn drop(&mut self) {
        self.word.0.store(0, SeqCst);
        // SAFETY: raw pointers keep this type on its thread, whose list `previous` was.
        let _ = unsafe { syscall(libc::SYS_set_robust_list, &[self.previous, HEAD_BYTES]) };
    }
}
