//! Typed structures whose values live in a libkv cache, which may drop any of them at any time.
//! Each has a reconstructor, so a read always yields a value.
//!
//! ```
//! # let _bookkeeper = kv_tests::for_doc_test();
//! use libkv_client::Client;
//! use libkv_soft::SoftMap;
//!
//! let lengths = SoftMap::new(&Client::attach()?, "lengths", |word: &String| Ok(word.len()));
//! assert_eq!(lengths.get(&"soft".into())?, 4);
//! # Ok::<(), libkv_soft::Error>(())
//! ```
//!
//! A written value is as soft as any other. So change what the reconstructor reads first, and then
//! write. With `KV_SOFT_VERIFY=1`, or after `set_verifying(true)`, every hit is compared with a
//! rebuilt value.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod array;
mod cells;
mod codec;
mod digest;
mod map;
mod pointer;
mod queue;
mod usage;

pub use array::SoftArray;
pub use map::SoftMap;
pub use pointer::{SharedSoftPtr, SoftPool, SoftPtr};
pub use queue::SoftQueue;
pub use usage::Usage;

/// What a reconstructor may fail with.
pub type Cause = Box<dyn std::error::Error + Send + Sync>;

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant and its fields")]
pub enum Error {
    #[error(transparent)]
    Cache(#[from] libkv_client::Error),
    #[error("the reconstructor failed: {0}")]
    Rebuild(#[source] Cause),
    #[error("the value cannot be serialised and read back: {0}")]
    Encoding(#[source] Cause),
    #[error("the cached value of \"{}\" differs from the rebuilt one", key.escape_ascii())]
    Mismatch { key: Vec<u8> },
    #[error("the index is {index}, and the array has {len} elements")]
    OutOfRange { index: usize, len: usize },
}
