//! Headers, and requests whose parts do not fit their command.

use super::packet::*;
use crate::harness::tokens::{CAS, NEW};
use crate::harness::{CLOSED, check, check_libkv_only};

#[test]
fn the_header_byte_for_byte() {
    check(rows! {
        b"\x80\x0c\0\x01\0\0\0\0\0\0\0\x01\x01\x02\x03\x04\0\0\0\0\0\0\0\0k"
            => b"\x81\x0c\0\x01\0\0\0\x01\0\0\0\x01\x01\x02\x03\x04\0\0\0\0\0\0\0\0k",
    });
}

#[test]
fn an_unknown_command_is_skipped() {
    const SASL_LIST: u8 = 0x20;
    check(rows! {
        request(0xee) => failure(0xee, UNKNOWN),
        request(0xee).value("body").then(request(NOOP))
            => failure(0xee, UNKNOWN).then(response(NOOP)),
        request(SASL_LIST) => failure(SASL_LIST, UNKNOWN),
    });
}

#[test]
fn wrong_parts_end_the_connection() {
    let refused = |opcode| failure(opcode, INVALID).then(CLOSED);
    check(rows! {
        request(GET) => refused(GET),
        request(GET).extra32(0).key("k") => refused(GET),
        request(GETQ).key("k").value("v") => refused(GETQ),
        request(GAT).key("k") => refused(GAT),
        request(TOUCH).extra32(0) => refused(TOUCH),
        request(SET).key("k").value("v") => refused(SET),
        store(SET, "", "v") => refused(SET),
        store(APPEND, "k", "v") => refused(APPEND),
        request(DELETE).extra32(0).key("k") => refused(DELETE),
        request(INCR).extra64(1).key("k") => refused(INCR),
        request(FLUSH).key("k") => refused(FLUSH),
        request(STAT).extra32(0) => refused(STAT),
        request(NOOP).value("v") => refused(NOOP),
        request(VERSION).key("k") => refused(VERSION),
    });
}

#[test]
fn a_bad_header_ends_the_connection() {
    check(rows! {
        request(GETQ).key("k").then(response(NOOP)) => CLOSED,
        // The body is said to be shorter than its key.
        request(GET).key("key").with(8, &[0, 0, 0, 2]) => failure(GET, UNKNOWN).then(CLOSED),
    });
}

/// memcached drops the replies that it has yet to send.
#[test]
fn replies_from_before_a_bad_header_are_sent() {
    check_libkv_only(rows! {
        request(NOOP).then(response(NOOP)) => response(NOOP).then(CLOSED),
    });
}

#[test]
fn a_key_has_250_bytes_at_most() {
    let key = "k".repeat(250);
    check(rows! {
        store(SET, &key, "v") => response(SET).cas(NEW),
        request(GETK).key(&key) => response(GETK).cas(CAS).extra32(0).key(&key).value("v"),
        request(GET).key(&format!("{key}k")) => failure(GET, INVALID).then(CLOSED),
    });
}

#[test]
fn a_body_that_the_command_does_not_use_is_skipped() {
    check_libkv_only(rows! {
        request(TOUCH).extra32(0).key("k").value("unused").then(request(NOOP))
            => failure(TOUCH, NOT_FOUND).then(response(NOOP)),
    });
}
