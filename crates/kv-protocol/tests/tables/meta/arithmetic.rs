//! `ma`.

use crate::harness::{check, check_libkv_only};
use crate::text::NOT_NUMERIC;

#[test]
fn counting() {
    check(rows! {
        "ma n\r\n" => "NF\r\n",
        "ma n v q O1 k\r\n" => "NF O1 kn\r\n",
        "ms n 1\r\n8\r\nma n\r\n" => "HD\r\nHD\r\n",
        "ma n v t c\r\n" => "VA 2 t-1 c{new}\r\n10\r\n",
        "ma n v MI D5\r\n" => "VA 2\r\n15\r\n",
        "ma n v M+\r\n" => "VA 2\r\n16\r\n",
        "ma n q\r\n" => "",
        "ma n v MD D10\r\n" => "VA 1\r\n7\r\n",
        "ma n v M- D10\r\n" => "VA 1\r\n0\r\n",
        "ma n v D18446744073709551615\r\n" => "VA 20\r\n18446744073709551615\r\n",
        "ma n v\r\n" => "VA 1\r\n0\r\n",
    });
}

#[test]
fn n_creates_a_missing_counter() {
    check(rows! {
        "ma a J5\r\n" => "NF\r\n",
        "ma a N0 J5 D3 v t\r\n" => "VA 1 t-1\r\n5\r\n",
        "ma a N0 J5 D3 v\r\n" => "VA 1\r\n8\r\n",
        "ma b N0 v\r\n" => "VA 1\r\n0\r\n",
        "ma c N0 q\r\n" => "HD\r\n",
    });
}

#[test]
fn with_a_token() {
    check(rows! {
        "ms n 1 c\r\n1\r\n" => "HD c{new}\r\n",
        "ma n C{cas} v\r\n" => "VA 1\r\n2\r\n",
        "ma n C{cas} v\r\n" => "EX\r\n",
        "ma n C0 v\r\n" => "VA 1\r\n3\r\n",
    });
}

#[test]
fn bad_requests() {
    check(rows! {
        "ma\r\n" => "ERROR\r\n",
        "ma n MX\r\n" => "CLIENT_ERROR invalid mode for ma M token\r\n",
        "ma n Dx\r\n" => "CLIENT_ERROR invalid or duplicate flag\r\n",
        "ma n N0 J-1\r\n" => "CLIENT_ERROR invalid or duplicate flag\r\n",
        "ms n 1\r\nx\r\nma n\r\n" => format!("HD\r\n{NOT_NUMERIC}"),
    });
}

#[test]
fn t_applies_even_if_the_number_grows() {
    check_libkv_only(rows! {
        "ma n N100 J9 t\r\n" => "HD t100\r\n",
        "ma n T50 t v\r\n" => "VA 2 t50\r\n10\r\n",
        "mg n t\r\n" => "HD t50\r\n",
    });
}
