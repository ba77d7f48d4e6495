//! `KV_DIRECT` and `KV_EXPLAIN`.

use std::fmt::Arguments;
use std::io::Write;
use std::sync::OnceLock;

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
    // SAFETY: the bytes are valid. Rust's own stderr has a lock, which a child could inherit held.
    unsafe { libc::write(libc::STDERR_FILENO, line.as_ptr().cast(), line.len()) };
}
