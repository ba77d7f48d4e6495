//! `incr` and `decr`.

use super::{BAD_FORMAT, NOT_NUMERIC};
use crate::harness::{check, check_libkv_only};

const BAD_DELTA: &str = "CLIENT_ERROR invalid numeric delta argument\r\n";

#[test]
fn counting() {
    check(rows! {
        "incr n 1\r\n" => "NOT_FOUND\r\n",
        "decr n 1\r\n" => "NOT_FOUND\r\n",
        "set n 5 0 1\r\n9\r\ngets n\r\n" => "STORED\r\nVALUE n 5 1 {new}\r\n9\r\nEND\r\n",
        "incr n 3\r\n" => "12\r\n",
        "decr n +2\r\n" => "10\r\n",
        "incr n 0\r\n" => "10\r\n",
        "incr n 5 noreply\r\n" => "",
        "gets n\r\n" => "VALUE n 5 2 {new}\r\n15\r\nEND\r\n",
    });
}

#[test]
fn decr_stops_at_zero_and_incr_wraps() {
    check(rows! {
        "set n 0 0 1\r\n5\r\n" => "STORED\r\n",
        "decr n 6\r\n" => "0\r\n",
        "incr n 18446744073709551615\r\n" => "18446744073709551615\r\n",
        "incr n 2\r\n" => "1\r\n",
    });
}

#[test]
fn values_that_are_no_number() {
    check(rows! {
        "set n 0 0 1\r\nx\r\nincr n 1\r\n" => format!("STORED\r\n{NOT_NUMERIC}"),
        "set n 0 0 0\r\n\r\nincr n 1\r\n" => format!("STORED\r\n{NOT_NUMERIC}"),
        "set n 0 0 2\r\n-1\r\ndecr n 1\r\n" => format!("STORED\r\n{NOT_NUMERIC}"),
        "set n 0 0 20\r\n18446744073709551616\r\n" => "STORED\r\n",
        "incr n 1\r\n" => NOT_NUMERIC,
        "incr n 1 noreply\r\n" => "",
        "set n 0 0 4\r\n 07 \r\nincr n 1\r\n" => "STORED\r\n8\r\n",
    });
}

#[test]
fn bad_requests() {
    check(rows! {
        "incr n\r\n" => "ERROR\r\n",
        "decr n 1 noreply more\r\n" => "ERROR\r\n",
        "incr n x\r\n" => BAD_DELTA,
        "incr n -1\r\n" => BAD_DELTA,
        "decr n 18446744073709551616\r\n" => BAD_DELTA,
        format!("incr {} 1\r\n", "k".repeat(251)) => BAD_FORMAT,
    });
}

#[test]
fn a_shorter_number_is_not_padded() {
    check_libkv_only(rows! {
        "set n 0 0 2\r\n10\r\ndecr n 1\r\n" => "STORED\r\n9\r\n",
        "get n\r\n" => "VALUE n 0 1\r\n9\r\nEND\r\n",
    });
}
