//! The only code in libkv that touches raw shared memory.
//!
//! Any process may change or damage any byte of a heap at any time. So shared bytes are reached
//! only through atomics or assembly, never through a Rust reference to plain data.
//!
//! This crate also holds all that a cache operation asks of the system. It makes its system calls
//! itself, since the C library's wrappers can be cancelled, and the host program can replace them.

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
compile_error!("libkv runs on x86-64 Linux only");

mod alive_flag;
mod anchor;
pub mod c_library;
mod cancel;
mod descriptor;
mod doorbell;
mod epoch;
mod fork;
mod futex;
mod handoff;
mod hint;
pub mod host;
mod intent;
mod line;
mod lock;
mod mapping;
mod no_keys;
mod owner;
mod page;
mod presence;
mod region;
mod revocable;
pub mod seccomp;
pub mod short;
mod sync;
pub mod syscall;
mod thread_state;
mod view;
mod waitable;
mod window;
mod write_back;

pub use alive_flag::{AliveFlag, RaisedFlag};
pub use anchor::AnchorKind;
pub use cancel::NoCancel;
pub use descriptor::{FileId, KeptFd};
pub use doorbell::Doorbell;
pub use epoch::{Epoch, FreedAt, Snapshot};
pub use fork::{ForkMark, ForkWatch};
pub use handoff::{Handoff, Stage};
pub use hint::{leave_apart, rarely};
pub use intent::Intent;
pub use line::Line;
pub use lock::{Guard, Lock};
pub use mapping::{Access, Mapping};
pub use no_keys::NoKeys;
pub use owner::{Life, Liveness, Owner};
pub use page::keep_mappings_locked;
pub use presence::{LivenessCheck, Presence};
pub use region::{GRANULE_BYTES, Region};
pub use revocable::{
    Hold, Insistence, Predecessor, Refusal, Renewal, RevocableLock, Taken, Waiter,
};
pub use thread_state::ThreadState;
pub use view::{Cycle, Shared, View};
pub use waitable::Waitable;
pub use window::{WINDOW_BYTES, Window};
pub use write_back::{Medium, WriteBack};
