//! The flag `E`, with which a client chooses an item's cas token.

use kv_protocol::Rules;
use kv_store::testing::START;

use crate::binary::packet::*;
use crate::harness::{check_libkv_only, check_recent, check_recent_with};

#[test]
fn every_command_that_issues_a_token_takes_one() {
    check_recent(rows! {
        "ms k 1 E77 c\r\n1\r\nmg k c\r\n" => "HD c77\r\nHD c77\r\n",
        "ms k 1 MA E78 c\r\n0\r\nmg k c\r\n" => "HD c78\r\nHD c78\r\n",
        "md k x E18446744073709551615\r\nmg k c s\r\n" => "HD\r\nHD c18446744073709551615 s0\r\n",
        "md k I E1\r\nmg k c\r\n" => "HD\r\nHD c1 X W\r\n",
        "md k I x E0\r\nmg k c\r\n" => "HD\r\nHD c0 X W\r\n",
        "mg stub N0 E9 c\r\nmg stub c\r\n" => "HD c9 W\r\nHD c9 Z\r\n",
        "ma count N0 E10 c\r\nmg count c\r\n" => "HD c10\r\nHD c10\r\n",
        "ms list 1 MA N0 E11\r\nx\r\nmg list c\r\n" => "HD\r\nHD c11\r\n",
        "mg k Ex\r\n" => "CLIENT_ERROR bad token in command line format\r\n",
    });
}

/// memcached loses it whenever it cannot count in place.
#[test]
fn counting_takes_one() {
    check_libkv_only(rows! {
        "ms k 1\r\n9\r\nma k E5 c v\r\nmg k c\r\n" => "HD\r\nVA 2 c5\r\n10\r\nHD c5\r\n",
    });
}

#[test]
fn it_lasts_until_the_value_changes() {
    check_recent(rows! {
        "ms k 1 E77\r\n1\r\n" => "HD\r\n",
        "ms k 1 ME E78 c\r\n2\r\n" => "NS c0\r\n",
        "mg k T100 N0 E79 c\r\ntouch k 0\r\n" => "HD c77\r\nTOUCHED\r\n",
        "gets k\r\ngats 100 k\r\n" => "VALUE k 0 1 77\r\n1\r\nEND\r\n".repeat(2),
        "incr k 1\r\nmg k c\r\n" => "2\r\nHD c{new}\r\n",
        "ms k 1 C77\r\nx\r\nms k 1 C{cas}\r\n3\r\n" => "EX\r\nHD\r\n",
    });
}

#[test]
fn every_command_that_compares_a_token_takes_it() {
    check_recent(rows! {
        "ms k 1 E77\r\n1\r\nms k 1 C76\r\nx\r\nms k 1 C78\r\nx\r\n" => "HD\r\nEX\r\nEX\r\n",
        "ms k 1 C77 E5 c\r\n2\r\nms k 1 C77\r\nx\r\n" => "HD c5\r\nEX\r\n",
        "mg k v C5\r\nmg k v C77\r\n" => "HD\r\nVA 1\r\n2\r\n",
        "ma k C4\r\nma k C5\r\nms k 1 E6\r\n3\r\n" => "EX\r\nHD\r\nHD\r\n",
        "md k C5\r\nmd k I C6 E7\r\nmd k x C7 E8\r\nmd k C8\r\n" => "EX\r\nHD\r\nHD\r\nHD\r\n",
        "ms k 1 E90\r\n1\r\ncas k 0 0 1 1\r\nx\r\n" => "HD\r\nEXISTS\r\n",
        "cas k 0 0 1 90\r\n2\r\ncas k 0 0 1 90\r\nx\r\n" => "STORED\r\nEXISTS\r\n",
    });
}

#[test]
fn older_and_newer_go_by_the_chosen_numbers() {
    check_recent(rows! {
        "ms k 1 E50\r\na\r\nms k 1 I C51\r\nx\r\n" => "HD\r\nEX\r\n",
        "ms k 1 I C50 E60\r\nb\r\nmg k c\r\n" => "HD\r\nHD c60\r\n",
        "ms k 1 I C59 E61\r\nc\r\nmg k c v\r\n" => "HD\r\nVA 1 c61 X W\r\nc\r\n",
    });
}

#[test]
fn binary_clients_see_it() {
    check_recent(rows! {
        "ms k 1 E1\r\n1\r\n" => "HD\r\n",
        request(GET).key("k") => response(GET).extra32(0).value("1").cas(1),
        "ms k 1 E77\r\n1\r\n" => "HD\r\n",
        request(DELETE).key("k").cas(76) => failure(DELETE, EXISTS),
        store(SETQ, "k", "2").cas(77) => "",
        "ms k 1 E1\r\n1\r\n" => "HD\r\n",
        request(DELETE).key("k").cas(1) => response(DELETE),
    });
}

#[test]
fn no_choice_escapes_a_flush_or_falls_to_an_earlier_one() {
    check_libkv_only(rows! {
        "ms high 1 E18446744073709551615\r\nv\r\nflush_all\r\nmg high\r\n" => "HD\r\nOK\r\nEN\r\n",
        "ms low 1 E1\r\nv\r\n" => "HD\r\n",
        "lru_crawler metadump all\r\n" =>
            format!("key=low exp=-1 la={START} cas=1 fetch=no cls=1 size=24 flags=0\nEND\r\n"),
    });
}

#[test]
fn without_cas_it_is_ignored() {
    check_recent_with(
        Rules { cas: false, ..Rules::default() },
        rows! {
            "ms k 1 E77 c\r\nv\r\nmg k c\r\nms k 1 C77\r\nx\r\n" => "HD c0\r\nHD c0\r\nEX\r\n",
        },
    );
}
