//! `get`, `gets`, `gat` and `gats`.

use super::{BAD_EXPIRY, BAD_FORMAT};
use crate::harness::{check, check_libkv_only};

#[test]
fn get() {
    check(rows! {
        "get a\r\n" => "END\r\n",
        "set a 1 0 1\r\nx\r\nset b 2 0 2\r\nyy\r\n" => "STORED\r\nSTORED\r\n",
        "get b missing a\r\n" => "VALUE b 2 2\r\nyy\r\nVALUE a 1 1\r\nx\r\nEND\r\n",
        "get a a\r\n" => "VALUE a 1 1\r\nx\r\nVALUE a 1 1\r\nx\r\nEND\r\n",
        "get   missing   a   \r\n" => "VALUE a 1 1\r\nx\r\nEND\r\n",
        "get a noreply\r\n" => "VALUE a 1 1\r\nx\r\nEND\r\n",
        "get A\r\n" => "END\r\n",
        "gets a\r\n" => "VALUE a 1 1 {new}\r\nx\r\nEND\r\n",
        "gets missing a\r\n" => "VALUE a 1 1 {cas}\r\nx\r\nEND\r\n",
        "get\r\n" => "ERROR\r\n",
        "gets \r\n" => "ERROR\r\n",
    });
}

#[test]
fn a_multi_get_may_have_more_words_than_other_commands() {
    let misses = "missing ".repeat(40);
    check(rows! {
        "set k 0 0 1\r\nv\r\n" => "STORED\r\n",
        format!("get {misses}k\r\nget k\r\n") => "VALUE k 0 1\r\nv\r\nEND\r\n".repeat(2),
        format!("gat 0 {misses}k\r\n") => "VALUE k 0 1\r\nv\r\nEND\r\n",
    });
}

#[test]
fn get_and_touch() {
    check(rows! {
        "gat 100 k\r\n" => "END\r\n",
        "set k 3 100 1\r\nv\r\ngets k\r\n" => "STORED\r\nVALUE k 3 1 {new}\r\nv\r\nEND\r\n",
        "gats 0 missing k\r\n" => "VALUE k 3 1 {cas}\r\nv\r\nEND\r\n",
        "mg k t\r\n" => "HD t-1\r\n",
        "gat -1 k\r\n" => "VALUE k 3 1\r\nv\r\nEND\r\n",
        "get k\r\n" => "END\r\n",
        "gat 100\r\n" => "END\r\n",
        "gat x k\r\n" => BAD_EXPIRY,
        "gat\r\n" => "ERROR\r\n",
    });
}

#[test]
fn a_key_that_is_too_long() {
    let key = "k".repeat(251);
    check(rows! {
        format!("get {key}\r\n") => BAD_FORMAT,
        format!("gats 0 {key}\r\n") => BAD_FORMAT,
    });
    // No key of that line is touched, and earlier replies are kept.
    check_libkv_only(rows! {
        format!("set a 0 0 1\r\nv\r\ngat -1 a {key}\r\n") => format!("STORED\r\n{BAD_FORMAT}"),
        "get a\r\n" => "VALUE a 0 1\r\nv\r\nEND\r\n",
    });
}
