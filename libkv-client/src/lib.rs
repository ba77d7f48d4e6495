//! memcached without the socket: a cache that the processes of one host share by function calls.
//!
//! Attach from as many processes as you like. The first one makes the cache:
//!
//! ```
//! use libkv_client::{Expiry, Options, Write};
//!
//! # let folder = kv_tests::scratch_dir();
//! let cache = Options::new().dir(&folder).create(64 << 20).attach()?;
//! cache.set("greeting", "hello")?;
//! assert_eq!(cache.get("greeting")?.unwrap().value, b"hello");
//!
//! cache.store("session", "data", Write::set().expiry(Expiry::In(3600)))?;
//! # Ok::<(), libkv_client::Error>(())
//! ```
//!
//! Where `kv-bookkeeper` runs, [`Client::attach`] is enough. For tests there is [`Client::temporary`].
//!
//! A [`Client`] may be shared between threads, and goes on working in a forked child. It starts no
//! thread and installs no signal handler. If a process is killed during a call, the call has taken
//! effect wholly or not at all.

#![warn(missing_docs)]

mod allocator;
mod any_size;
mod attachment;
mod batch;
mod client;
mod delete_prefix;
mod direct;
mod error;
mod inspect;
#[doc(hidden)]
pub mod internal;
mod link;
mod newest;
mod options;
mod per_thread;
mod read;
mod rebuild;
mod session;
mod standalone;
mod thread;
mod waitless;
mod write;

pub use client::{Client, Protection};
pub use error::{Error, Holder, Result};
pub use inspect::{Keys, Stats};
pub use kv_store::{Expiry, MAX_KEY_BYTES};
pub use options::{Gate, Options};
pub use read::{Item, Meta};
pub use write::{Stored, Write};
