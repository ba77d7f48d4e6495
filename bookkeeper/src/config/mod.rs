//! Settings from the config file, the command line and `kvctl config`.
//!
//! A setting is a long flag under another spelling. Whatever their source, values are turned into
//! flags and parsed as such, so each is defined and checked in one place.

mod configuration;
mod editing;
mod file;
mod memcached_file;
pub mod records;
mod setting;
mod sources;
mod values;

pub use configuration::{Configuration, PoolConfig, check_name, in_pool};
pub use file::parse;
pub use sources::Sources;
