//! The bookkeeper as a memcached server.

mod abuse;
mod chosen_tokens;
mod clients;
mod cluster;
mod commands;
mod differential;
mod flags;
mod security;
mod statistics;
