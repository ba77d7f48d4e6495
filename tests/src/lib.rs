//! What the whole-system tests share: real bookkeepers, and real clients that obey commands.

pub mod c;
pub mod cgroup;
mod daemon;
pub mod disk;
pub mod history;
pub mod ledger;
mod process;
pub mod storm;
pub mod tls;
mod version;
pub mod wedge;
pub mod wire;
mod worker;

use std::io::Write;
use std::time::{Duration, Instant};

pub use daemon::{Daemon, for_doc_test, scratch_dir};
pub use process::{Output, Process, program, python_source};
pub use version::Version;
pub use worker::Worker;

/// Only a hang takes this long, even on a busy machine or an emulated one.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        assert!(began.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Says past the harness's capture that the calling test cannot run here. With `KV_TEST_ALL` set,
/// that is a failure.
#[track_caller]
pub fn skip(reason: &str) {
    assert!(std::env::var_os("KV_TEST_ALL").is_none(), "it cannot run: {reason}");
    announce_skip(reason);
}

pub fn announce_skip(reason: &str) {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    let _ = writeln!(std::io::stderr(), "\n*** SKIPPED {test}: {reason} ***");
}

/// Ends the calling test, loudly, unless it runs as root.
#[macro_export]
macro_rules! needs_root {
    () => {
        if !nix::unistd::geteuid().is_root() {
            return $crate::skip("it needs root");
        }
    };
}

/// A number from the environment, for longer runs and for replaying a seed.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("the setting is a number"))
}

#[track_caller]
pub fn assert_mentions(text: impl ToString, parts: &[&str]) {
    let text = text.to_string();
    assert!(parts.iter().all(|part| text.contains(part)), "expected {parts:?} in:\n{text}");
}

/// Bytes that differ with the seed and with their position.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(len + 8);
    for at in 0..len.div_ceil(8) as u64 {
        let word = (seed.rotate_left(24) ^ at).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        bytes.extend_from_slice(&word.to_be_bytes());
    }
    bytes.truncate(len);
    bytes
}
