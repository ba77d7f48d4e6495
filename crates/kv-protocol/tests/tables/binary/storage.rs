//! Set, add, replace, append and prepend.

use super::packet::*;
use crate::harness::tokens::{CAS, NEW};
use crate::harness::{MAX_VALUE_BYTES, check, check_libkv_only};

#[test]
fn set() {
    check(rows! {
        request(SET).extra32(0xdead_beef).extra32(0).key("k").value("a\r\n\0")
            => response(SET).cas(NEW),
        request(GET).key("k") => response(GET).cas(CAS).extra32(0xdead_beef).value("a\r\n\0"),
        store(SETQ, "k", "") => "",
        request(GET).key("k") => response(GET).cas(NEW).extra32(0),
        // Past 30 days an expiry is a date, and this one is long gone.
        request(SETQ).extra32(0).extra32(2_592_001).key("k").value("v") => "",
        request(GET).key("k") => failure(GET, NOT_FOUND),
    });
}

#[test]
fn add_and_replace() {
    check(rows! {
        store(REPLACE, "k", "x") => failure(REPLACE, NOT_FOUND),
        store(REPLACEQ, "k", "x") => failure(REPLACEQ, NOT_FOUND),
        store(ADD, "k", "a") => response(ADD).cas(NEW),
        store(ADD, "k", "x") => failure(ADD, EXISTS),
        store(ADDQ, "k", "x") => failure(ADDQ, EXISTS),
        store(REPLACE, "k", "b") => response(REPLACE).cas(NEW),
        store(REPLACEQ, "k", "c") => "",
        request(GET).key("k") => response(GET).cas(NEW).extra32(0).value("c"),
    });
}

#[test]
fn append_and_prepend() {
    check(rows! {
        request(APPEND).key("k").value("x") => failure(APPEND, NOT_STORED),
        request(PREPENDQ).key("k").value("x") => failure(PREPENDQ, NOT_STORED),
        store(ADDQ, "k", "c") => "",
        request(APPEND).key("k").value("d") => response(APPEND).cas(NEW),
        request(PREPEND).cas(CAS).key("k").value("b") => response(PREPEND).cas(NEW),
        request(APPENDQ).key("k").value("e") => "",
        request(PREPENDQ).key("k").value("a") => "",
        request(APPEND).cas(CAS).key("k").value("x") => failure(APPEND, EXISTS),
        request(GET).key("k") => response(GET).cas(NEW).extra32(0).value("abcde"),
    });
}

#[test]
fn with_a_token() {
    check(rows! {
        store(SET, "k", "x").cas(1) => failure(SET, NOT_FOUND),
        store(SET, "k", "a") => response(SET).cas(NEW),
        store(SET, "k", "x").cas(u64::MAX) => failure(SET, EXISTS),
        store(SET, "k", "b").cas(CAS) => response(SET).cas(NEW),
        store(REPLACE, "k", "c").cas(CAS) => response(REPLACE).cas(NEW),
        // A token makes an add a compare-and-swap.
        store(ADD, "k", "d").cas(CAS) => response(ADD).cas(NEW),
        request(GET).key("k") => response(GET).cas(CAS).extra32(0).value("d"),
    });
}

#[test]
fn a_value_that_is_too_large_is_skipped_and_set_removes_the_old_one() {
    let value = "v".repeat(MAX_VALUE_BYTES + 1);
    check(rows! {
        store(SET, "k", "old") => response(SET).cas(NEW),
        store(REPLACE, "k", &value) => failure(REPLACE, TOO_LARGE),
        request(GET).key("k") => response(GET).cas(CAS).extra32(0).value("old"),
        store(SETQ, "k", &value).then(request(GET).key("k"))
            => failure(SETQ, TOO_LARGE).then(failure(GET, NOT_FOUND)),
    });
}

#[test]
fn the_limit_is_on_the_value_alone() {
    check_libkv_only(rows! {
        store(SET, "k", &"v".repeat(MAX_VALUE_BYTES)) => response(SET).cas(NEW),
        request(APPEND).key("k").value("v") => failure(APPEND, NOT_STORED),
    });
}
