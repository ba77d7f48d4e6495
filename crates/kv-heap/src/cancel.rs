//! `pthread_cancel` unwinds a thread's stack from inside the C library, which Rust's frames do not
//! survive.

use std::ffi::c_int;
use std::marker::PhantomData;

const PTHREAD_CANCEL_DISABLE: c_int = 1;

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old_state: *mut c_int) -> c_int;
}

/// While this lives, a request to cancel the thread waits. It takes effect at the program's next
/// cancellation point.
pub struct NoCancel {
    old_state: c_int,
    _this_thread: PhantomData<*const ()>,
}

impl NoCancel {
    pub fn begin() -> Self {
        let mut old_state = 0;
        // SAFETY: the pointer is valid for the call.
        unsafe { pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut old_state) };
        Self { old_state, _this_thread: PhantomData }
    }
}

impl Drop for NoCancel {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe { pthread_setcancelstate(self.old_state, &mut 0) };
    }
}
