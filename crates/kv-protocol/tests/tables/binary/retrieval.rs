//! Get, get-and-touch and touch.

use super::packet::*;
use crate::harness::check;
use crate::harness::tokens::{CAS, NEW};

/// A date that is long gone.
const PAST: u32 = 2_592_001;

#[test]
fn misses() {
    let (status, _) = NOT_FOUND;
    check(rows! {
        request(GET).key("k") => failure(GET, NOT_FOUND),
        request(GETK).key("k") => failure(GETK, (status, "")).key("k"),
        request(GAT).extra32(0).key("k") => failure(GAT, NOT_FOUND),
        request(GATK).extra32(0).key("k") => failure(GATK, (status, "")).key("k"),
        request(TOUCH).extra32(0).key("k") => failure(TOUCH, NOT_FOUND),
        request(GETQ).key("k") => "",
        request(GETKQ).key("k") => "",
        request(GATQ).extra32(0).key("k") => "",
        request(GATKQ).extra32(0).key("k") => "",
    });
}

#[test]
fn hits() {
    let hit = |opcode| response(opcode).cas(CAS).extra32(7);
    check(rows! {
        request(SET).extra32(7).extra32(0).key("a b").value("v") => response(SET).cas(NEW),
        request(GET).key("a b") => hit(GET).value("v"),
        request(GETQ).key("a b") => hit(GETQ).value("v"),
        request(GETK).key("a b") => hit(GETK).key("a b").value("v"),
        request(GETKQ).key("a b") => hit(GETKQ).key("a b").value("v"),
        request(GAT).extra32(100).key("a b") => hit(GAT).value("v"),
        request(GATQ).extra32(100).key("a b") => hit(GATQ).value("v"),
        request(GATK).extra32(100).key("a b") => hit(GATK).key("a b").value("v"),
        request(GATKQ).extra32(100).key("a b") => hit(GATKQ).key("a b").value("v"),
        request(TOUCH).extra32(100).key("a b") => hit(TOUCH),
    });
}

#[test]
fn a_touch_sets_the_expiry() {
    check(rows! {
        store(SET, "k", "v") => response(SET).cas(NEW),
        request(TOUCH).extra32(PAST).key("k") => response(TOUCH).cas(CAS).extra32(0),
        request(GET).key("k") => failure(GET, NOT_FOUND),
        store(SET, "k", "v") => response(SET).cas(NEW),
        request(GAT).extra32(PAST).key("k") => response(GAT).cas(CAS).extra32(0).value("v"),
        request(GET).key("k") => failure(GET, NOT_FOUND),
    });
}

#[test]
fn a_multi_get_is_quiet_gets_and_a_noop() {
    check(rows! {
        store(SET, "k", "v") => response(SET).cas(NEW),
        request(GETKQ).key("missing").then(request(GETKQ).key("k").then(request(NOOP)))
            => response(GETKQ).cas(CAS).extra32(0).key("k").value("v").then(response(NOOP)),
    });
}
