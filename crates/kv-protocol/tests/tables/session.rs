//! Choosing a protocol, and how much one step does.

use kv_protocol::{Pause, Protocol, Rules, Session};
use kv_store::Counter;

use crate::binary::packet::{GETQ, NOOP, VERSION, request, response};
use crate::harness::libkv::Libkv;
use crate::harness::{CLOSED, check, check_with};

#[test]
fn the_first_byte_decides_for_the_whole_connection() {
    check(rows! {
        [b"get k\r\n", request(VERSION).as_ref(), b"\r\n"].concat() => "END\r\nERROR\r\n",
        request(GETQ).key("k").then("get a-key-to-fill-a-header\r\n") => CLOSED,
    });
}

#[test]
fn the_rules_can_allow_one_protocol_alone() {
    let only = |protocol| Rules { protocol: Some(protocol), ..Rules::default() };
    check_with(
        only(Protocol::Text),
        rows! {
            request(VERSION).then("\r\n") => "ERROR\r\n",
            "get k\r\n" => "END\r\n",
        },
    );
    check_with(
        only(Protocol::Binary),
        rows! {
            "get a-key-to-fill-a-header\r\n" => CLOSED,
            request(NOOP) => response(NOOP),
        },
    );
}

#[test]
fn each_key_of_a_multi_get_is_a_step() {
    let libkv = Libkv::new(Rules::default());
    assert_eq!(libkv.ask([&b"set k 0 0 1\r\nv\r\n"[..]]), b"STORED\r\n");
    libkv.with_exchange(|x| {
        let (mut session, mut input) = (Session::default(), &b"get k missing k\r\nmn\r\n"[..]);
        let steps = [
            ("VALUE k 0 1\r\nv\r\n", false),
            ("", false),
            ("VALUE k 0 1\r\nv\r\nEND\r\n", true),
            ("MN\r\n", true),
        ];
        for (reply, ends_command) in steps {
            input = &input[session.step(input, x).unwrap()..];
            assert_eq!(std::mem::take(x.out), reply.as_bytes());
            assert_eq!(session.is_between_commands(), ends_command);
        }
        assert_eq!(session.step(input, x), Err(Pause::NeedsInput));
    });
}

#[test]
fn a_step_that_pauses_says_nothing_and_can_be_repeated() {
    Libkv::new(Rules::default()).with_exchange(|x| {
        let (mut session, input) = (Session::default(), b"cache_memlimit 64\r\n");
        assert_eq!(session.step(input, x), Err(Pause::Moving));
        assert_eq!(x.out, b"");
        assert_eq!(session.step(input, x), Ok(input.len()));
        assert_eq!(x.out, b"OK\r\n");
    });
}

#[test]
fn every_kind_of_get_counts_why_it_missed() {
    let libkv = Libkv::new(Default::default());
    let misses = || {
        libkv.ask([&b"get k\r\nmg k v\r\nmg k u\r\ngat 9 k\r\nget other\r\nmg other\r\n"[..]]);
        libkv.with_exchange(|x| {
            [Counter::GetExpired, Counter::GetFlushed].map(|it| x.store.total(it))
        })
    };
    libkv.ask([&b"set k 0 1 1\r\nv\r\n"[..]]);
    libkv.wait(1);
    assert_eq!(misses(), [4, 0]);
    libkv.ask([&b"set k 0 0 1\r\nv\r\nflush_all\r\n"[..]]);
    assert_eq!(misses(), [4, 4]);
}
