//! Delete and flush.

use kv_protocol::Rules;

use super::packet::*;
use crate::harness::tokens::{CAS, NEW};
use crate::harness::{check, check_with};

#[test]
fn delete() {
    check(rows! {
        request(DELETE).key("k") => failure(DELETE, NOT_FOUND),
        store(SET, "k", "v") => response(SET).cas(NEW),
        request(DELETE).cas(u64::MAX).key("k") => failure(DELETE, EXISTS),
        request(DELETE).cas(CAS).key("k") => response(DELETE),
        store(ADDQ, "k", "v").then(request(DELETEQ).key("k")) => "",
        request(DELETEQ).key("k") => failure(DELETEQ, NOT_FOUND),
    });
}

#[test]
fn flush() {
    check(rows! {
        store(SETQ, "k", "v").then(request(FLUSH)) => response(FLUSH),
        request(GET).key("k") => failure(GET, NOT_FOUND),
        store(SETQ, "k", "v").then(request(FLUSHQ).extra32(0)) => "",
        request(GET).key("k") => failure(GET, NOT_FOUND),
        store(SETQ, "k", "v").then(request(FLUSH).extra32(1000)) => response(FLUSH),
        request(GET).key("k") => response(GET).cas(NEW).extra32(0).value("v"),
    });
}

#[test]
fn flush_can_be_forbidden() {
    check_with(
        Rules { flush: false, ..Rules::default() },
        rows! {
            store(SETQ, "k", "v").then(request(FLUSH)) => failure(FLUSH, FORBIDDEN),
            request(GET).key("k") => response(GET).cas(NEW).extra32(0).value("v"),
        },
    );
}
