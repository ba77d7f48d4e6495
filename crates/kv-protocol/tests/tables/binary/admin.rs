//! The binary commands that concern the whole server.

use super::packet::*;
use crate::harness::{CLOSED, check, check_libkv_only, check_recent};

#[test]
fn version_noop_and_quit() {
    check_recent(rows! {
        request(VERSION) => response(VERSION).value("1.6.45"),
    });
    check(rows! {
        request(NOOP) => response(NOOP),
        request(QUIT).then(request(VERSION)) => response(QUIT).then(CLOSED),
        request(QUITQ).then(request(VERSION)) => CLOSED,
    });
}

#[test]
fn stats() {
    check(rows! {
        request(STAT).key("reset") => response(STAT),
        request(STAT).key("detail on") => response(STAT),
        request(STAT).key("nonsense") => failure(STAT, NOT_FOUND),
    });
    let stat = |name, value| response(STAT).key(name).value(value);
    check_libkv_only(rows! {
        request(STAT) => stat("group", "General").then(response(STAT)),
        request(STAT).key("reset") => response(STAT),
        request(STAT).key("settings")
            => stat("group", "Settings").then(stat("reset", "yes").then(response(STAT))),
    });
}
