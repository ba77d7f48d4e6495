//! `set`, `add`, `replace`, `append`, `prepend` and `cas`.

use kv_protocol::Rules;

use super::{BAD_FORMAT, TOO_LARGE};
use crate::harness::{MAX_VALUE_BYTES, check, check_libkv_only, check_recent, check_with};

#[test]
fn set() {
    check(rows! {
        "set k 0 0 5\r\nhello\r\n" => "STORED\r\n",
        "get k\r\n" => "VALUE k 0 5\r\nhello\r\nEND\r\n",
        "set k 4294967295 0 0\r\n\r\n" => "STORED\r\n",
        "get k\r\n" => "VALUE k 4294967295 0\r\n\r\nEND\r\n",
        b"set k 1 0 9\r\n\r\nEND\r\n\0\xff\r\n" => "STORED\r\n",
        "get k\r\n" => b"VALUE k 1 9\r\n\r\nEND\r\n\0\xff\r\nEND\r\n",
        "set k +2 +0 +01\r\nv\r\n" => "STORED\r\n",
        "get k\r\n" => "VALUE k 2 1\r\nv\r\nEND\r\n",
        "set k 0 0 1 ignored\r\nv\r\n" => "STORED\r\n",
    });
}

#[test]
fn add_and_replace() {
    check(rows! {
        "replace k 0 0 1\r\na\r\n" => "NOT_STORED\r\n",
        "add k 1 0 1\r\nb\r\n" => "STORED\r\n",
        "add k 2 0 1\r\nc\r\n" => "NOT_STORED\r\n",
        "get k\r\n" => "VALUE k 1 1\r\nb\r\nEND\r\n",
        "replace k 3 0 1\r\nd\r\n" => "STORED\r\n",
        "get k\r\n" => "VALUE k 3 1\r\nd\r\nEND\r\n",
    });
}

#[test]
fn append_and_prepend_keep_flags_and_expiry() {
    check(rows! {
        "append k 0 0 1\r\nx\r\n" => "NOT_STORED\r\n",
        "prepend k 0 0 1\r\nx\r\n" => "NOT_STORED\r\n",
        "set k 7 0 1\r\nb\r\n" => "STORED\r\n",
        "append k 8 -1 1\r\nc\r\n" => "STORED\r\n",
        "prepend k 9 -1 1\r\na\r\n" => "STORED\r\n",
        "append k 0 0 0\r\n\r\n" => "STORED\r\n",
        "get k\r\n" => "VALUE k 7 3\r\nabc\r\nEND\r\n",
    });
}

#[test]
fn cas() {
    check(rows! {
        "cas k 0 0 1 1\r\na\r\n" => "NOT_FOUND\r\n",
        "set k 0 0 1\r\na\r\n" => "STORED\r\n",
        "gets k\r\n" => "VALUE k 0 1 {new}\r\na\r\nEND\r\n",
        "cas k 0 0 1 0\r\nx\r\n" => "EXISTS\r\n",
        "cas k 5 0 1 {cas}\r\nb\r\n" => "STORED\r\n",
        "cas k 0 0 1 {cas}\r\nx\r\n" => "EXISTS\r\n",
        "gets k\r\n" => "VALUE k 5 1 {new}\r\nb\r\nEND\r\n",
        "cas k 0 0 1 {cas} noreply\r\nc\r\n" => "",
        "gets k\r\n" => "VALUE k 0 1 {new}\r\nc\r\nEND\r\n",
        "cas k 0 0 1 18446744073709551615\r\nx\r\n" => "EXISTS\r\n",
        "cas k 0 0 1\r\n" => "ERROR\r\n",
    });
}

#[test]
fn with_cas_turned_off_every_token_is_zero() {
    check_with(
        Rules { cas: false, ..Rules::default() },
        rows! {
            "set k 0 0 1\r\na\r\n" => "STORED\r\n",
            "gets k\r\n" => "VALUE k 0 1 0\r\na\r\nEND\r\n",
            "cas k 0 0 1 1\r\nb\r\n" => "EXISTS\r\n",
            "mg k c\r\n" => "HD c0\r\n",
        },
    );
}

#[test]
fn noreply_silences_refusals_and_errors_too() {
    check(rows! {
        "set k 0 0 1 noreply\r\na\r\n" => "",
        "add k 0 0 1 noreply\r\nb\r\n" => "",
        "append k 0 0 1 noreply\r\nc\r\n" => "",
        "set k 0 0 x noreply\r\n" => "",
        "get k\r\n" => "VALUE k 0 2\r\nac\r\nEND\r\n",
    });
}

#[test]
fn bad_requests() {
    check(rows! {
        "set\r\n" => "ERROR\r\n",
        "set k 0 0\r\n" => "ERROR\r\n",
        "set k 0 0 1 noreply more\r\n" => "ERROR\r\n",
        "set k 0 0 1x\r\n" => BAD_FORMAT,
        "set k 0 0 -1\r\n" => BAD_FORMAT,
        "set k 0 0 2147483646\r\n" => BAD_FORMAT,
        // Without a length, the value is taken for a command.
        "set k 0 0 x\r\nv\r\n" => format!("{BAD_FORMAT}ERROR\r\n"),
        "set k 0 0 1\r\nabc" => "CLIENT_ERROR bad data chunk\r\n",
        "set k 0 0 1\r\nab\r\n" => "CLIENT_ERROR bad data chunk\r\nERROR\r\n",
        "get k\r\n" => "END\r\n",
    });
}

#[test]
fn a_key_has_250_bytes_at_most() {
    let key = "k".repeat(250);
    check(rows! {
        format!("set {key} 0 0 1\r\nv\r\n") => "STORED\r\n",
        format!("get {key}\r\n") => format!("VALUE {key} 0 1\r\nv\r\nEND\r\n"),
    });
}

#[test]
fn after_a_bad_line_with_a_length_the_value_is_skipped() {
    check_recent(rows! {
        format!("set {} 0 0 2\r\nmn\r\n", "k".repeat(251)) => BAD_FORMAT,
        "set k x 0 2\r\nmn\r\n" => BAD_FORMAT,
        "add k -1 0 2\r\nmn\r\n" => BAD_FORMAT,
        "append k 0 x 2\r\nmn\r\n" => BAD_FORMAT,
        "set k 0 x 2 noreply\r\nmn\r\n" => "",
        "cas k 0 0 2 x\r\nmn\r\n" => BAD_FORMAT,
        "cas k 0 0 2 18446744073709551616\r\nmn\r\n" => BAD_FORMAT,
    });
}

#[test]
fn a_value_that_is_too_large_is_skipped_and_set_removes_the_old_one() {
    let (len, value) = (MAX_VALUE_BYTES + 1, "v".repeat(MAX_VALUE_BYTES + 1));
    check(rows! {
        "set k 0 0 3\r\nold\r\n" => "STORED\r\n",
        format!("replace k 0 0 {len}\r\n{value}\r\n") => TOO_LARGE,
        "get k\r\n" => "VALUE k 0 3\r\nold\r\nEND\r\n",
        format!("set k 0 0 {len}\r\n{value}\r\nget k\r\n") => format!("{TOO_LARGE}END\r\n"),
        format!("set k 0 0 {len} noreply\r\n{value}\r\n") => "",
    });
}

#[test]
fn the_limit_is_on_the_value_alone() {
    let (len, value) = (MAX_VALUE_BYTES, "v".repeat(MAX_VALUE_BYTES));
    check_libkv_only(rows! {
        format!("set k 0 0 {len}\r\n{value}\r\n") => "STORED\r\n",
        "append k 0 0 1\r\nv\r\n" => "NOT_STORED\r\n",
        "get k\r\n" => format!("VALUE k 0 {len}\r\n{value}\r\nEND\r\n"),
    });
}

#[test]
fn numbers_past_32_bits_are_refused() {
    check_libkv_only(rows! {
        "set k 4294967296 0 1\r\nv\r\n" => BAD_FORMAT,
        "set k 0 0 4294967297\r\n" => BAD_FORMAT,
    });
}
