//! Keeps the heap out of reach of application code, thread by thread.
//!
//! Protected memory carries a protection key, which is shut except inside [`Gate::pass`]. On a
//! CPU without keys the same calls work and protect nothing.

mod buffer;
mod gate;
mod key;
mod ranges;

pub use buffer::Buffer;
pub use gate::{Gate, Inside, Protected};
pub use key::Forbids;
pub use kv_heap::NoKeys;
pub use ranges::{is_protected, is_protected_range};
