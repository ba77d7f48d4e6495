//! Tables of requests and replies, with a file for each family of commands.
//!
//! A row is the bytes that a client sends on a new connection, and all the bytes that it gets back.
//! A table's rows run in order on one cache, which starts empty. Each row is sent whole, a byte at
//! a time, and in two parts split at every position.
//!
//! [`harness::check`] also sends the table to Debian 12's memcached, 1.6.18, which must answer the
//! same. [`harness::check_recent`] is for what has come since. Its tables hold the replies of 1.6.45,
//! and `KV_TEST_RECENT_MEMCACHED` can name that program to confirm them again.
//! [`harness::check_libkv_only`] is for what memcached cannot confirm: where the two differ (see
//! `docs/server.md`), the passing of time, and the server's own figures.
//!
//! Servers choose their own cas tokens, and a hang-up has no bytes, so a row can hold these marks:
//!
//! | mark | meaning |
//! |---|---|
//! | `{new}` | in a reply: a token that is not zero and not the last one seen |
//! | `{cas}` | the last token seen |
//! | `{closed}` | ends a reply: the server hangs up |

/// `sent => expected`, each as text or as bytes.
macro_rules! rows {
    ($($sent:expr => $expected:expr,)+) => {
        &[$($crate::harness::Row::new($sent, $expected)),+]
    };
}

mod binary;
mod harness;
mod login;
mod meta;
mod session;
mod text;
