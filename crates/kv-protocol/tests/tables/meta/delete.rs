//! `md`.

use crate::harness::{check, check_libkv_only, check_recent};

#[test]
fn deleting() {
    check(rows! {
        "md k\r\n" => "NF\r\n",
        "md k q O1 k\r\n" => "NF O1 kk\r\n",
        "ms k 1\r\nv\r\nmd k k O2\r\nmg k\r\n" => "HD\r\nHD kk O2\r\nEN\r\n",
        "ms k 1\r\nv\r\nmd k q\r\nmg k\r\n" => "HD\r\nEN\r\n",
    });
}

#[test]
fn with_a_token() {
    check(rows! {
        "md k C1\r\n" => "NF\r\n",
        "ms k 1 c\r\nv\r\n" => "HD c{new}\r\n",
        "md k C0\r\n" => "EX\r\n",
        "md k I C{cas}0 q\r\n" => "EX\r\n",
        "md k C{cas}\r\nmg k\r\n" => "HD\r\nEN\r\n",
    });
}

#[test]
fn invalidating_keeps_the_value_and_lets_one_client_refresh_it() {
    check(rows! {
        "md k I\r\n" => "NF\r\n",
        "ms k 1 c T100\r\nv\r\n" => "HD c{new}\r\n",
        "md k I T0 C{cas}\r\n" => "HD\r\n",
        "mg k v c t\r\n" => "VA 1 c{new} t-1 X W\r\nv\r\n",
        "mg k\r\n" => "HD Z X\r\n",
        "md k I\r\nmg k\r\n" => "HD\r\nHD X W\r\n",
        "ms k 1\r\nw\r\nmg k\r\n" => "HD\r\nHD\r\n",
    });
}

#[test]
fn x_leaves_an_empty_item() {
    check_recent(rows! {
        "md k x q\r\nmg k\r\n" => "NF\r\nEN\r\n",
        "ms k 2 F7 T100 c\r\nab\r\n" => "HD c{new}\r\n",
        "md k x C{cas}0\r\nmg k s\r\n" => "EX\r\nHD s2\r\n",
        "md k x C{cas} k O1\r\n" => "HD kk O1\r\n",
        "mg k v f t\r\nget k\r\n" => "VA 0 f0 t-1\r\n\r\nVALUE k 0 0\r\n\r\nEND\r\n",
        "md k x F9 q\r\nmg k f\r\n" => "HD f9\r\n",
        "md k x T-1\r\nmg k\r\n" => "HD\r\nEN\r\n",
    });
}

#[test]
fn x_with_i_leaves_a_stale_tombstone() {
    check_recent(rows! {
        "ms k 2 c\r\nab\r\n" => "HD c{new}\r\n",
        "md k I x\r\nms k 1 C{cas}\r\nx\r\n" => "HD\r\nEX\r\n",
        "mg k v c\r\nmg k\r\n" => "VA 0 c{new} X W\r\n\r\nHD Z X\r\n",
        "md k x\r\nmg k\r\n" => "HD\r\nHD\r\n",
    });
}

#[test]
fn an_emptied_item_has_a_new_token() {
    check_libkv_only(rows! {
        "ms k 2 c\r\nab\r\n" => "HD c{new}\r\n",
        "md k x T100\r\nmg k v c t C{cas}\r\n" => "HD\r\nVA 0 c{new} t100\r\n\r\n",
    });
}

#[test]
fn bad_requests() {
    check(rows! {
        "md\r\n" => "ERROR\r\n",
        "md k y\r\n" => "CLIENT_ERROR invalid or duplicate flag\r\n",
        "md k q q\r\n" => "CLIENT_ERROR invalid or duplicate flag\r\n",
        "md k Cx\r\n" => "CLIENT_ERROR invalid or duplicate flag\r\n",
    });
}
