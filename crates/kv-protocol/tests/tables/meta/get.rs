//! `mg`, `me` and `mn`.

use crate::harness::{Setup, check, check_libkv_only, check_libkv_only_with, check_recent};
use crate::text::BAD_FORMAT;

#[test]
fn misses() {
    check(rows! {
        "mg k\r\n" => "EN\r\n",
        "mg k v s t c f\r\n" => "EN\r\n",
        "mg k O1 k\r\n" => "EN O1 kk\r\n",
        "mg k v q\r\nmn\r\n" => "MN\r\n",
        "me k\r\n" => "EN\r\n",
        "me\r\n" => BAD_FORMAT,
    });
}

#[test]
fn flags_are_returned_in_the_order_asked() {
    check(rows! {
        "set k 7 0 5\r\nhello\r\n" => "STORED\r\n",
        "mg k\r\n" => "HD\r\n",
        "mg k v\r\n" => "VA 5\r\nhello\r\n",
        "mg k v q\r\n" => "VA 5\r\nhello\r\n",
        "mg k s f t c k Oabc v\r\n" => "VA 5 s5 f7 t-1 c{new} kk Oabc\r\nhello\r\n",
        "mg k Oabc k c t f s\r\n" => "HD Oabc kk c{cas} t-1 f7 s5\r\n",
        "set k 0 0 0\r\n\r\nmg k v s\r\n" => "STORED\r\nVA 0 s0\r\n\r\n",
    });
}

#[test]
fn h_says_whether_it_was_read_and_u_does_not_count() {
    check(rows! {
        "set k 0 0 1\r\nv\r\n" => "STORED\r\n",
        "mg k h u\r\n" => "HD h0\r\n",
        "mg k h\r\n" => "HD h0\r\n",
        "mg k h\r\n" => "HD h1\r\n",
    });
}

#[test]
fn t_sees_only_an_earlier_touch() {
    check(rows! {
        "set k 0 0 1\r\nv\r\nmg k c\r\n" => "STORED\r\nHD c{new}\r\n",
        "mg k t T100\r\n" => "HD t-1\r\n",
        "mg k T0 t c\r\n" => "HD t-1 c{cas}\r\n",
        "mg k T-1 v\r\nmg k\r\n" => "VA 1\r\nv\r\nEN\r\n",
    });
}

#[test]
fn the_first_to_miss_wins() {
    check(rows! {
        "mg k N100 v c\r\n" => "VA 0 c{new} W\r\n\r\n",
        "mg k N100 v c\r\n" => "VA 0 c{cas} Z\r\n\r\n",
        "ms k 1 C{cas}\r\nv\r\n" => "HD\r\n",
        "mg k N100 v\r\n" => "VA 1\r\nv\r\n",
    });
}

#[test]
fn the_first_to_see_it_near_its_end_wins() {
    check(rows! {
        "ms k 1\r\nv\r\nmg k R1000\r\n" => "HD\r\nHD\r\n",
        "ms k 1 T500\r\nv\r\nmg k R100\r\n" => "HD\r\nHD\r\n",
        "mg k R1000\r\n" => "HD W\r\n",
        "mg k R1000\r\n" => "HD Z\r\n",
        "ms k 1\r\nv\r\nmg k T100 R1000\r\n" => "HD\r\nHD W\r\n",
    });
}

#[test]
fn as_time_passes() {
    check_libkv_only_with(
        Setup { seconds_per_row: 10, ..Setup::default() },
        rows! {
            "ms k 1 T100\r\nv\r\n" => "HD\r\n",
            "mg k t l u\r\n" => "HD t90 l10\r\n",
            "me k\r\n" => "ME k exp=80 la=20 cas={new} fetch=no cls=1 size=24\r\n",
            "mg k l\r\n" => "HD l30\r\n",
            "mg k l T50 t\r\n" => "HD l10 t50\r\n",
            "me aw== b\r\n" => "ME aw== exp=40 la=10 cas={cas} fetch=yes cls=1 size=24\r\n",
            "mg stub N10 t\r\n" => "HD t10 W\r\n",
            "mg stub\r\n" => "EN\r\n",
        },
    );
}

#[test]
fn deliberate_differences() {
    check_libkv_only(rows! {
        "mg aw== b k N100\r\n" => "HD kaw== b W\r\n",
        "ms k 1\r\nv\r\nmg k T-1 t\r\n" => "HD\r\nHD t0\r\n",
    });
}

#[test]
fn with_the_present_token_the_value_is_left_out() {
    check_recent(rows! {
        "mg k v C1\r\n" => "EN\r\n",
        "ms k 2 c T100\r\nab\r\n" => "HD c{new}\r\n",
        "mg k v s C{cas} T0 t\r\n" => "HD s2 t-1\r\n",
        "mg k v q c C{cas}\r\n" => "HD c{cas}\r\n",
        "mg k v C{cas}0\r\nmg k C{cas}0\r\n" => "VA 2\r\nab\r\nHD\r\n",
        "mg k v C0\r\n" => "VA 2\r\nab\r\n",
        "ms k 2\r\ncd\r\nmg k v C{cas}\r\n" => "HD\r\nVA 2\r\ncd\r\n",
    });
}
