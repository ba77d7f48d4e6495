//! How lines end, what separates their words, and how long they may be.

use kv_protocol::{LONGEST_LINE_BYTES, Rules};

use crate::harness::libkv::Libkv;
use crate::harness::{CLOSED, check};

#[test]
fn line_ends_and_separators() {
    check(rows! {
        "set k 0 0 1\nv\r\nget k\n" => "STORED\r\nVALUE k 0 1\r\nv\r\nEND\r\n",
        "  get  k  \r\n" => "VALUE k 0 1\r\nv\r\nEND\r\n",
        "get k\0 k\r\n" => "VALUE k 0 1\r\nv\r\nEND\r\n",
        "get\tk\r\n" => "ERROR\r\n",
        b"set \x01\xff 0 0 1\r\nv\r\n" => "STORED\r\n",
        b"get \x01\xff\r\n" => b"VALUE \x01\xff 0 1\r\nv\r\nEND\r\n",
    });
}

#[test]
fn unknown_commands() {
    check(rows! {
        "\r\n" => "ERROR\r\n",
        "\n" => "ERROR\r\n",
        "   \r\n" => "ERROR\r\n",
        "GET k\r\n" => "ERROR\r\n",
        "mx k\r\n" => "ERROR\r\n",
        "nonsense noreply\r\nget k\r\n" => "ERROR\r\nEND\r\n",
    });
}

#[test]
fn a_web_request_ends_the_connection() {
    check(rows! {
        "POST / HTTP/1.1\r\n\r\nset k 0 0 1\r\nv\r\n" => CLOSED,
        "get k\r\n" => "END\r\n",
    });
}

/// These are too long to split at every position. A line's length counts its `\r`.
#[test]
fn only_a_multi_get_may_be_longer_than_16_kib() {
    let libkv = Libkv::new(Rules::default());
    let cases = [
        ("mn", 16 << 10, "MN\r\n"),
        ("mn", (16 << 10) + 1, CLOSED),
        ("gat 0 k", (16 << 10) + 1, "END\r\n"),
        ("get k", LONGEST_LINE_BYTES, "END\r\n"),
        ("get k", LONGEST_LINE_BYTES + 1, CLOSED),
    ];
    for (start, len, expected) in cases {
        let line = format!("{start}{}\r\n", " ".repeat(len - start.len() - 1));
        for piece_bytes in [line.len(), len, len >> 14] {
            let reply = libkv.ask(line.as_bytes().chunks(piece_bytes));
            assert_eq!(reply, expected.as_bytes(), "{start}, {len} bytes, by {piece_bytes}");
        }
    }
}
