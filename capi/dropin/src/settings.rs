//! `KV_DIRECT` and `KV_EXPLAIN`.

use std::fmt::Arguments;
use std::io::Write;
use std::ptr::null_mut;
use std::sync::OnceLock;

use kv_heap::NoCancel;

/// From the least to the most insistent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direct {
    Off,
    /// Falls back to a bookkeeper's socket.
    Prefer,
    Require,
    /// Also refuses behaviours that concern only networks.
    Strict,
}

/// Set while we are loaded, before any thread can ask.
static SETTINGS: OnceLock<(Direct, bool)> = OnceLock::new();

pub fn read() {
    let direct = match std::env::var("KV_DIRECT").unwrap_or_default().as_str() {
        "off" => Direct::Off,
        "" | "prefer" => Direct::Prefer,
        "require" => Direct::Require,
        "strict" => Direct::Strict,
        other => {
            complain(format_args!(
                "KV_DIRECT={other:?} is ignored; write off, prefer, require or strict"
            ));
            Direct::Prefer
        }
    };
    let explains =
        std::env::var_os("KV_EXPLAIN").is_some_and(|value| !value.is_empty() && value != "0");
    SETTINGS.get_or_init(|| (direct, explains));
}

pub fn direct() -> Direct {
    SETTINGS.get().map_or(Direct::Off, |settings| settings.0)
}

pub fn explain(message: Arguments<'_>) {
    if SETTINGS.get().is_some_and(|settings| settings.1) {
        complain(message);
    }
}

pub fn complain(message: Arguments<'_>) {
    let mut line = Vec::new();
    let _ = writeln!(line, "libkv: {message}");
    let _no_cancel = NoCancel::begin();
    // SAFETY: all pointers are valid, and zeros are a valid set of signals.
    unsafe {
        // A closed pipe or a full file raises a signal that would end the program.
        let signals = [libc::SIGPIPE, libc::SIGXFSZ];
        let [mut ours, mut old_mask, mut pending] = [std::mem::zeroed(); 3];
        signals.into_iter().for_each(|signal| _ = libc::sigaddset(&mut ours, signal));
        libc::pthread_sigmask(libc::SIG_BLOCK, &ours, &mut old_mask);
        libc::sigpending(&mut pending);
        // Rust's own stderr has a lock, which a child could inherit held.
        if libc::write(libc::STDERR_FILENO, line.as_ptr().cast(), line.len()) < 0 {
            // A signal that was pending before is the program's own.
            for signal in signals {
                if libc::sigismember(&pending, signal) == 1 {
                    libc::sigdelset(&mut ours, signal);
                }
            }
            libc::sigtimedwait(&ours, null_mut(), &libc::timespec { tv_sec: 0, tv_nsec: 0 });
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, &old_mask, null_mut());
    }
}
