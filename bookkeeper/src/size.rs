//! Sizes as people write and read them.

pub use kv_control::size::{MIB, parse};

pub fn show(bytes: usize) -> impl std::fmt::Display {
    bytesize::ByteSize(bytes as u64)
}
