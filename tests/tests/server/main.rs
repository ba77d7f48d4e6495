//! The bookkeeper as a memcached server.

mod abuse;
mod clients;
mod cluster;
mod commands;
mod differential;
mod flags;
