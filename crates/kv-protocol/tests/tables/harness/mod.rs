//! Running a table.

pub mod libkv;
mod memcached;
pub mod tokens;

use kv_protocol::Rules;

use libkv::Libkv;
use memcached::Memcached;
use tokens::Tokens;

pub const CLOSED: &str = "{closed}";
/// Small, so that a value past it can be split at every position.
pub const MAX_VALUE_BYTES: usize = 1024;

pub struct Row {
    sent: Vec<u8>,
    expected: Vec<u8>,
}

impl Row {
    pub fn new(sent: impl AsRef<[u8]>, expected: impl AsRef<[u8]>) -> Self {
        Self { sent: sent.as_ref().into(), expected: expected.as_ref().into() }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Setup {
    pub rules: Rules,
    /// How far libkv's clock moves after each row.
    pub seconds_per_row: u32,
}

#[derive(Clone, Copy, Debug)]
enum Cut {
    Whole,
    EveryByte,
    At(usize),
}

impl Cut {
    fn pieces(self, bytes: &[u8]) -> Vec<&[u8]> {
        match self {
            Self::EveryByte => bytes.chunks(1).collect(),
            Self::At(at) if at < bytes.len() => vec![&bytes[..at], &bytes[at..]],
            Self::At(_) | Self::Whole => vec![bytes],
        }
    }
}

/// Both libkv and memcached must answer so.
#[track_caller]
pub fn check(rows: &[Row]) {
    check_with(Rules::default(), rows);
}

#[track_caller]
pub fn check_with(rules: Rules, rows: &[Row]) {
    check_libkv_only_with(Setup { rules, ..Setup::default() }, rows);
    if let Some(memcached) = Memcached::installed(rules) {
        run("memcached", rows, |sent| memcached.ask(sent));
    }
}

#[track_caller]
pub fn check_recent(rows: &[Row]) {
    check_recent_with(Rules::default(), rows);
}

#[track_caller]
pub fn check_recent_with(rules: Rules, rows: &[Row]) {
    check_libkv_only_with(Setup { rules, ..Setup::default() }, rows);
    if let Some(program) = std::env::var_os("KV_TEST_RECENT_MEMCACHED") {
        let memcached = Memcached::start(&program, rules);
        run("the recent memcached", rows, |sent| memcached.ask(sent));
    }
}

#[track_caller]
pub fn check_libkv_only(rows: &[Row]) {
    check_libkv_only_with(Setup::default(), rows);
}

#[track_caller]
pub fn check_libkv_only_with(setup: Setup, rows: &[Row]) {
    // A row's length is known only once its tokens are filled in.
    let longest = run_libkv(setup, rows, Cut::Whole);
    run_libkv(setup, rows, Cut::EveryByte);
    for at in 1..longest {
        run_libkv(setup, rows, Cut::At(at));
    }
}

#[track_caller]
fn run_libkv(setup: Setup, rows: &[Row], cut: Cut) -> usize {
    let libkv = Libkv::new(setup.rules);
    run(&format!("libkv ({cut:?})"), rows, |sent| {
        let reply = libkv.ask(cut.pieces(sent));
        libkv.wait(setup.seconds_per_row);
        reply
    })
}

/// Returns the length of the longest request.
#[track_caller]
fn run(server: &str, rows: &[Row], ask: impl Fn(&[u8]) -> Vec<u8>) -> usize {
    let (mut tokens, mut longest, mut wrong) = (Tokens::default(), 0, String::new());
    for (number, row) in (1..).zip(rows) {
        let sent = tokens.fill_in(&row.sent);
        longest = longest.max(sent.len());
        let reply = ask(&sent);
        if !tokens.matches(&row.expected, &reply) {
            wrong += &format!(
                "\nrow {number}: {}\n  expected {}\n  received {}",
                sent.escape_ascii(),
                row.expected.escape_ascii(),
                reply.escape_ascii()
            );
        }
    }
    assert!(wrong.is_empty(), "{server} answers otherwise:{wrong}");
    longest
}
