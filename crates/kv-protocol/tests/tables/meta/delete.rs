//! `md`.

use crate::harness::check;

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
fn bad_requests() {
    check(rows! {
        "md\r\n" => "ERROR\r\n",
        "md k x\r\n" => "CLIENT_ERROR invalid or duplicate flag\r\n",
        "md k q q\r\n" => "CLIENT_ERROR invalid or duplicate flag\r\n",
        "md k Cx\r\n" => "CLIENT_ERROR invalid or duplicate flag\r\n",
    });
}
