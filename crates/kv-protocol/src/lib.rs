//! memcached's text, meta and binary protocols, as version 1.6.45 speaks them.
//!
//! A [`Session`] turns bytes into calls on the store and replies into bytes. It does no I/O and
//! waits for no other process, and each step does a bounded amount of work.
//!
//! Imports point down this list:
//!
//! - `session` chooses the protocol, and resumes a command that takes several steps.
//! - `text`, `meta` and `binary` carry out the commands. `text` hands the meta commands on.
//! - `login` counts a client's attempts to log in. Until one succeeds, it reaches no command.
//! - `lookahead` prefetches the items that the next commands will need.
//! - `step` is what a command returns. `multi_get` and `dump` are the ones that can be resumed.
//! - `line`, `errors` and `reply` read and write text.
//! - `tokens` turns the heap's cas tokens into the clients' and back, with the table in `aliases`.
//! - `exchange` calls the store, and `host` is the server around it.

#![forbid(unsafe_code)]

mod aliases;
mod binary;
mod dump;
mod errors;
mod exchange;
mod host;
mod line;
mod login;
mod lookahead;
mod meta;
mod multi_get;
mod recency;
mod reply;
mod session;
mod step;
mod text;
mod tokens;

pub use aliases::Aliases;
pub use exchange::{Exchange, Pause};
pub use host::{Figures, Host, Protocol, Rules, StatsGroup, VERSION};
pub use login::Login;
pub use recency::Recency;
pub use session::Session;
pub use text::LONGEST_LINE_BYTES;
