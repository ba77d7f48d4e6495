//! What all meta commands share: keys in base64, opaque tokens, and the limits on a line.

use crate::harness::{check, check_libkv_only, check_recent};
use crate::text::BAD_FORMAT;

const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format\r\n";
const LONG_OPAQUE: &str = "CLIENT_ERROR opaque token too long\r\n";

#[test]
fn keys_in_base64() {
    check(rows! {
        "ms YSBi 1 b k\r\n1\r\n" => "HD kYSBi b\r\n",
        "mg YSBi b k v\r\n" => "VA 1 kYSBi b\r\n1\r\n",
        "mg YSBi\r\n" => "EN\r\n",
        "ma YSBi b v\r\n" => "VA 1\r\n2\r\n",
        "md YSBi b k\r\n" => "HD kYSBi b\r\n",
        "ms aw== 1 b\r\nv\r\nget k\r\n" => "HD\r\nVALUE k 0 1\r\nv\r\nEND\r\n",
        "mg aw b\r\n" => "CLIENT_ERROR error decoding key\r\n",
        "mg !!!! b\r\n" => "CLIENT_ERROR error decoding key\r\n",
    });
}

#[test]
fn bad_flags() {
    check(rows! {
        "mg\r\n" => "ERROR\r\n",
        "mg k y\r\n" => "CLIENT_ERROR invalid flag\r\n",
        "mg k q y\r\n" => "CLIENT_ERROR invalid flag\r\n",
        "mg k v v\r\n" => "CLIENT_ERROR duplicate flag\r\n",
        b"mg k \xff\r\n" => "CLIENT_ERROR duplicate flag\r\n",
        "mg k T\r\n" => BAD_TOKEN,
        "mg k Nx\r\n" => BAD_TOKEN,
        "mg k Rx\r\n" => BAD_TOKEN,
        "mg k Tx Dx\r\n" => "CLIENT_ERROR invalid numeric delta value\r\n",
        "mg k Dx Tx\r\n" => BAD_TOKEN,
        "mg k Tx Fx\r\n" => BAD_TOKEN,
        "mg k Tx y\r\n" => "CLIENT_ERROR invalid flag\r\n",
        "mg k Pproxy Lhint\r\n" => "EN\r\n",
    });
}

#[test]
fn limits() {
    let (key, opaque) = ("k".repeat(250), "o".repeat(31));
    let flags = "c f h k l q s t u v I C1 D1 F1 J1 MS P";
    check(rows! {
        format!("mg {key} k\r\n") => format!("EN k{key}\r\n"),
        format!("mg {key}k\r\n") => BAD_FORMAT,
        format!("md {key}k\r\n") => BAD_FORMAT,
        format!("ma {key}k\r\n") => BAD_FORMAT,
        format!("me {key}k\r\n") => BAD_FORMAT,
        format!("mg k O{opaque}\r\n") => format!("EN O{opaque}\r\n"),
        format!("mg k O{opaque}o\r\n") => LONG_OPAQUE,
        format!("mg k {flags}\r\n") => "",
        format!("mg k {flags} L O\r\n") => "CLIENT_ERROR options flags are too long\r\n",
        format!("md k {flags} L O\r\n") => "CLIENT_ERROR options flags too long\r\n",
        format!("ma k {flags} L O\r\n") => "CLIENT_ERROR options flags too long\r\n",
    });
    check_recent(rows! {
        format!("mg k {flags} x\r\n") => "",
        format!("ms {key}k 2\r\nmn\r\n") => BAD_FORMAT,
    });
    check_libkv_only(rows! {
        format!("ms k 2 {flags} L\r\nmn\r\n") => "CLIENT_ERROR options flags too long\r\n",
    });
}

#[test]
fn with_an_opaque_token_that_is_too_long_nothing_happens() {
    let opaque = "o".repeat(32);
    check_libkv_only(rows! {
        "ms k 1\r\n1\r\n" => "HD\r\n",
        format!("ms k 1 O{opaque}\r\n5\r\n") => LONG_OPAQUE,
        format!("ma k O{opaque}\r\n") => LONG_OPAQUE,
        format!("md k O{opaque}\r\n") => LONG_OPAQUE,
        "mg k v\r\n" => "VA 1\r\n1\r\n",
    });
}
