//! Moving items between caches.

mod connection;
mod export;
mod format;
mod import;
mod loader;
mod memcached;

use indicatif::{ProgressBar, ProgressStyle};

pub use export::{Export, export};
pub use import::{Import, import};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Entry {
    key: Vec<u8>,
    value: Vec<u8>,
    flags: u32,
    /// A Unix time, or zero for never.
    expires: u32,
}

/// The message counts the items. A length of zero is unknown.
fn progress(length: u64) -> ProgressBar {
    let template =
        if length > 0 { "{wide_bar} {percent}% {msg}, {eta} left" } else { "{spinner} {msg}" };
    ProgressBar::new(length)
        .with_style(ProgressStyle::with_template(template).expect("the template is valid"))
}
