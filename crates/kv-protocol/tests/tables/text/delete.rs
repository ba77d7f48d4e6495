//! `delete` and `flush_all`.

use kv_protocol::Rules;

use super::{BAD_EXPIRY, BAD_FORMAT};
use crate::harness::{check, check_with};

const USAGE: &str = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n";

#[test]
fn delete() {
    check(rows! {
        "delete k\r\n" => "NOT_FOUND\r\n",
        "set k 0 0 1\r\nv\r\ndelete k\r\nget k\r\n" => "STORED\r\nDELETED\r\nEND\r\n",
        "set k 0 0 1\r\nv\r\ndelete k 0\r\n" => "STORED\r\nDELETED\r\n",
        "set k 0 0 1\r\nv\r\ndelete k noreply\r\nget k\r\n" => "STORED\r\nEND\r\n",
        "set k 0 0 1\r\nv\r\ndelete k 0 noreply\r\nget k\r\n" => "STORED\r\nEND\r\n",
        "set noreply 0 0 1\r\nv\r\ndelete noreply\r\n" => "STORED\r\nDELETED\r\n",
    });
}

#[test]
fn bad_deletes() {
    check(rows! {
        "set k 0 0 1\r\nv\r\n" => "STORED\r\n",
        "delete\r\n" => "ERROR\r\n",
        "delete k 10\r\n" => USAGE,
        "delete k 0 0\r\n" => USAGE,
        "delete k 10 noreply\r\n" => "",
        "delete k 0 noreply more\r\n" => "ERROR\r\n",
        format!("delete {}\r\n", "k".repeat(251)) => BAD_FORMAT,
        "get k\r\n" => "VALUE k 0 1\r\nv\r\nEND\r\n",
    });
}

#[test]
fn flush_all() {
    check(rows! {
        "set k 0 0 1\r\nv\r\nflush_all\r\nget k\r\n" => "STORED\r\nOK\r\nEND\r\n",
        "set k 0 0 1\r\nv\r\nflush_all 0\r\nget k\r\n" => "STORED\r\nOK\r\nEND\r\n",
        "set k 0 0 1\r\nv\r\nflush_all noreply\r\nget k\r\n" => "STORED\r\nEND\r\n",
        "set k 0 0 1\r\nv\r\nflush_all 1000 noreply\r\n" => "STORED\r\n",
        "flush_all x\r\n" => BAD_EXPIRY,
        "flush_all 0 noreply more\r\n" => "ERROR\r\n",
        "get k\r\n" => "VALUE k 0 1\r\nv\r\nEND\r\n",
    });
}

#[test]
fn flush_all_can_be_forbidden() {
    check_with(
        Rules { flush: false, ..Rules::default() },
        rows! {
            "set k 0 0 1\r\nv\r\n" => "STORED\r\n",
            "flush_all\r\n" => "CLIENT_ERROR flush_all not allowed\r\n",
            "get k\r\n" => "VALUE k 0 1\r\nv\r\nEND\r\n",
        },
    );
}
