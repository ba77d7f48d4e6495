//! memcached's text, meta and binary protocols, as version 1.6.18 speaks them.
//!
//! A [`Session`] turns bytes into calls on the store and replies into bytes. It does no I/O and
//! waits for no lock, and each step does a bounded amount of work.

#![forbid(unsafe_code)]

mod binary;
mod exchange;
mod host;
mod meta;
mod recency;
mod reply;
mod session;
mod text;

pub use exchange::Exchange;
pub use host::{Figures, Host, Protocol, Rules, StatsGroup};
pub use recency::Recency;
pub use session::{Pause, Session};
pub use text::LONGEST_LINE_BYTES;

/// The version of memcached that we answer as. Clients choose features by it.
pub const VERSION: &str = "1.6.18";
