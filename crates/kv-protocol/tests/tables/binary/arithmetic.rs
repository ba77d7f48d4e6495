//! Increment and decrement.

use super::packet::*;
use crate::harness::check;
use crate::harness::tokens::{CAS, NEW};

/// An expiry of all ones says that a missing counter is not to be created.
fn count(opcode: u8, delta: u64) -> Packet {
    request(opcode).extra64(delta).extra64(0).extra32(u32::MAX).key("n")
}

fn count_or_create(opcode: u8, delta: u64, initial: u64) -> Packet {
    request(opcode).extra64(delta).extra64(initial).extra32(0).key("n")
}

fn counted(opcode: u8, value: u64) -> Packet {
    response(opcode).cas(NEW).value(value.to_be_bytes())
}

#[test]
fn counting() {
    check(rows! {
        count(INCR, 1) => failure(INCR, NOT_FOUND),
        count(DECRQ, 1) => failure(DECRQ, NOT_FOUND),
        count_or_create(INCR, 5, 9) => counted(INCR, 9),
        count_or_create(INCR, 5, 9) => counted(INCR, 14),
        count(DECR, 2) => counted(DECR, 12),
        count(INCRQ, 10).then(count(DECRQ, 1)) => "",
        request(GET).key("n") => response(GET).cas(NEW).extra32(0).value("21"),
        count(DECR, 22) => counted(DECR, 0),
        count(INCR, u64::MAX) => counted(INCR, u64::MAX),
        count(INCR, 2) => counted(INCR, 1),
    });
}

#[test]
fn refusals() {
    check(rows! {
        store(SET, "n", "1") => response(SET).cas(NEW),
        count(INCR, 1).cas(u64::MAX) => failure(INCR, EXISTS),
        count(INCR, 1).cas(CAS) => counted(INCR, 2),
        store(SETQ, "n", "x") => "",
        count_or_create(INCRQ, 1, 0) => failure(INCRQ, NOT_NUMERIC),
    });
}
