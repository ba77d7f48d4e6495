//! `libmemcached.so.11`, for programs that are not rebuilt.
//!
//! The system's library owns every handle, and does all configuration and all networking. We take
//! over a data call only if its server is a bookkeeper whose heap we have, and then leave the handle
//! as that library would have. Any call that is out of the ordinary goes to it unchanged.
//!
//! That library may call our exports, and callbacks may too. So a handle is reached through its raw
//! pointer alone. Every export is unsafe for one reason: its arguments must be as libmemcached's
//! manual says.

#![allow(clippy::missing_safety_doc)]

mod abi;
mod call;
mod cancel;
mod fetch;
mod get;
mod handle;
mod identify;
mod kept;
mod key;
mod lifecycle;
mod mget;
mod queue;
mod result;
mod route;
mod sasl;
mod settings;
mod store;
mod symbols;
mod system;
mod update;

#[global_allocator]
static ALLOCATOR: libkv_client::internal::Allocator = libkv_client::internal::Allocator;
