//! The meta commands.

mod arithmetic;
mod delete;
mod get;
mod outcome;
mod request;
mod set;

pub(crate) use arithmetic::count;
pub(crate) use delete::delete;
pub(crate) use get::{debug, get};
pub(crate) use set::set;
