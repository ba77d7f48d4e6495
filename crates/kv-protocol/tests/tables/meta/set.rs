//! `ms`.

use crate::harness::{MAX_VALUE_BYTES, check, check_libkv_only, check_recent};
use crate::text::{BAD_FORMAT, TOO_LARGE};

#[test]
fn storing() {
    check(rows! {
        "ms k 5\r\nhello\r\n" => "HD\r\n",
        "mg k v f t\r\n" => "VA 5 f0 t-1\r\nhello\r\n",
        "ms k 0 F4294967295 k O9 c\r\n\r\n" => "HD kk O9 c{new}\r\n",
        "mg k v f c\r\n" => "VA 0 f4294967295 c{cas}\r\n\r\n",
        "ms k 1 q\r\nv\r\nmg k v\r\n" => "VA 1\r\nv\r\n",
        "ms k 1 T-1\r\nv\r\nmg k\r\n" => "HD\r\nEN\r\n",
    });
}

#[test]
fn modes() {
    check(rows! {
        "ms k 1 MR\r\nx\r\n" => "NS\r\n",
        "ms k 1 MA\r\nx\r\n" => "NS\r\n",
        "ms k 1 MP q O1\r\nx\r\n" => "NS O1\r\n",
        "ms k 1 ME\r\nx\r\n" => "HD\r\n",
        "ms k 1 ME c\r\nx\r\n" => "NS c0\r\n",
        "ms k 1 MS\r\nx\r\n" => "HD\r\n",
        "ms k 1 MR F3\r\nb\r\n" => "HD\r\n",
        "ms k 1 MA F4\r\nc\r\nms k 1 MP\r\na\r\n" => "HD\r\nHD\r\n",
        "mg k v f\r\n" => "VA 3 f3\r\nabc\r\n",
    });
}

#[test]
fn with_n_an_append_creates_what_is_missing() {
    check_recent(rows! {
        "ms a 2 MA N0 T100 F3\r\nbc\r\n" => "HD\r\n",
        "ms a 1 MA N100 F4\r\nd\r\nms a 1 MP N100\r\na\r\n" => "HD\r\nHD\r\n",
        "mg a v f t\r\n" => "VA 4 f3 t-1\r\nabcd\r\n",
        "ms p 1 MP N0 C5 c\r\nx\r\n" => "HD c{new}\r\n",
        "ms p 1 MP N0 C{cas}0\r\nx\r\n" => "EX\r\n",
        "ms gone 1 MA N-1\r\nx\r\nmg gone\r\n" => "HD\r\nEN\r\n",
        "ms other 1 MR N0\r\nx\r\n" => "NS\r\n",
        "ms other 1 N-1\r\nx\r\nmg other t\r\n" => "HD\r\nHD t-1\r\n",
    });
    check_libkv_only(rows! {
        "ms k 1 MA N60 T100\r\nx\r\nmg k t\r\n" => "HD\r\nHD t60\r\n",
    });
}

#[test]
fn s_returns_the_size() {
    check_recent(rows! {
        "ms k 2 s\r\nab\r\n" => "HD s2\r\n",
        "ms k 3 O1 s k MA\r\ncde\r\n" => "HD O1 s5 kk\r\n",
        "ms k 1 s ME\r\nx\r\n" => "NS s1\r\n",
        "ms k 0 s\r\n\r\n" => "HD s0\r\n",
    });
}

#[test]
fn compare_and_swap() {
    check(rows! {
        "ms k 1 C1\r\nx\r\n" => "NF\r\n",
        "ms k 1 c\r\na\r\n" => "HD c{new}\r\n",
        "ms k 1 C0\r\nx\r\n" => "EX\r\n",
        "ms k 1 C{cas}\r\nb\r\n" => "HD\r\n",
        "ms k 1 C{cas} q\r\nx\r\n" => "EX\r\n",
        "ms k 1 C{cas} MA\r\nx\r\n" => "EX\r\n",
        "ms k 1 C0 MA\r\nc\r\n" => "HD\r\n",
        "mg k v\r\n" => "VA 2\r\nbc\r\n",
    });
}

#[test]
fn an_outdated_token_with_i_stores_a_stale_item() {
    check(rows! {
        "ms k 1 c\r\na\r\nms k 1\r\nb\r\n" => "HD c{new}\r\nHD\r\n",
        "ms k 1 I C18446744073709551615\r\nx\r\n" => "EX\r\n",
        "ms k 1 I C{cas}\r\nc\r\n" => "HD\r\n",
        "mg k v\r\n" => "VA 1 X W\r\nc\r\n",
    });
}

#[test]
fn without_a_length_no_value_is_skipped() {
    check(rows! {
        "ms\r\n" => "ERROR\r\n",
        "ms k\r\n" => BAD_FORMAT,
        "ms k x\r\nmn\r\n" => format!("{BAD_FORMAT}MN\r\n"),
        "ms k -1\r\n" => BAD_FORMAT,
        "ms k 2147483646\r\n" => BAD_FORMAT,
    });
}

#[test]
fn after_a_bad_flag_the_value_is_skipped() {
    check(rows! {
        "ms k 2 y\r\nmn\r\n" => "CLIENT_ERROR invalid flag\r\n",
        "ms k 2 MX q\r\nmn\r\n" => "CLIENT_ERROR invalid mode for ms M token\r\n",
        "ms k 2 MSS\r\nmn\r\n" => "CLIENT_ERROR incorrect length for M token\r\n",
        "ms k 2 Fx\r\nmn\r\n" => BAD_FORMAT,
        "ms k 1\r\nabc" => "CLIENT_ERROR bad data chunk\r\n",
        "mg k\r\n" => "EN\r\n",
    });
}

#[test]
fn a_value_that_is_too_large_removes_the_old_one_in_any_mode() {
    let (len, value) = (MAX_VALUE_BYTES + 1, "v".repeat(MAX_VALUE_BYTES + 1));
    check(rows! {
        "ms k 3\r\nold\r\n" => "HD\r\n",
        format!("ms k {len} ME q\r\n{value}\r\n") => TOO_LARGE,
        "mg k\r\n" => "EN\r\n",
    });
}
