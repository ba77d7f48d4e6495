//! `touch`, and what an expiry means in every text command.

use kv_store::testing::START;

use super::{BAD_EXPIRY, BAD_FORMAT};
use crate::harness::{Setup, check, check_libkv_only, check_libkv_only_with};

const HIT: &str = "VALUE k 0 1\r\nv\r\nEND\r\n";

#[test]
fn touch() {
    check(rows! {
        "touch k 100\r\n" => "NOT_FOUND\r\n",
        "set k 0 100 1\r\nv\r\nmg k c\r\n" => "STORED\r\nHD c{new}\r\n",
        "touch k 0\r\nmg k t c\r\n" => "TOUCHED\r\nHD t-1 c{cas}\r\n",
        "touch k -1 noreply\r\nget k\r\n" => "END\r\n",
        "touch k\r\n" => "ERROR\r\n",
        "touch k x\r\n" => BAD_EXPIRY,
        format!("touch {} 0\r\n", "k".repeat(251)) => BAD_FORMAT,
    });
}

#[test]
fn past_30_days_a_number_is_a_date() {
    check(rows! {
        "set k 0 2592000 1\r\nv\r\nget k\r\n" => format!("STORED\r\n{HIT}"),
        "set k 0 2592001 1\r\nv\r\nget k\r\n" => "STORED\r\nEND\r\n",
        "set k 0 2147483647 1\r\nv\r\nget k\r\n" => format!("STORED\r\n{HIT}"),
        "set k 0 -1 1\r\nv\r\nget k\r\n" => "STORED\r\nEND\r\n",
        "set k 0 4294967295 1\r\nv\r\nget k\r\n" => "STORED\r\nEND\r\n",
    });
}

#[test]
fn dates_after_2038_are_kept() {
    check_libkv_only(rows! {
        "set k 0 2147483648 1\r\nv\r\nget k\r\n" => format!("STORED\r\n{HIT}"),
        "set k 0 4292375295 1\r\nv\r\nget k\r\n" => format!("STORED\r\n{HIT}"),
        "set k 0 4292375296 1\r\nv\r\nget k\r\n" => "STORED\r\nEND\r\n",
        "set k 0 4294967296 1\r\nv\r\nget k\r\n" => format!("STORED\r\n{HIT}"),
    });
}

#[test]
fn as_time_passes() {
    check_libkv_only_with(
        Setup { seconds_per_row: 10, ..Setup::default() },
        rows! {
            format!("set k 0 {} 1\r\nv\r\n", START + 11) => "STORED\r\n",
            "get k\r\n" => HIT,
            "get k\r\n" => "END\r\n",
            "set k 0 11 1\r\nv\r\n" => "STORED\r\n",
            "touch k 11\r\n" => "TOUCHED\r\n",
            "gat 10 k\r\n" => HIT,
            "get k\r\n" => "END\r\n",
            "set k 0 0 1\r\nv\r\nflush_all 15\r\n" => "STORED\r\nOK\r\n",
            "get k\r\n" => HIT,
            "get k\r\n" => "END\r\n",
        },
    );
}
