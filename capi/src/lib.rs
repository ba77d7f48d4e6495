//! `libkv.so`. The comments on its exports become `include/kv.h`, so they are for C readers.
//!
//! Every export is unsafe for the same reason: a pointer that is not null must be valid for the
//! length that goes with it.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]

mod arguments;
mod attach;
mod batch;
mod inspect;
mod read;
mod rebuild;
mod result;
mod write;

#[global_allocator]
static ALLOCATOR: libkv_client::internal::Allocator = libkv_client::internal::Allocator;
