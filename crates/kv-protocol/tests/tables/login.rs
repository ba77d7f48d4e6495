//! What a client can do before it has logged in, and how it does that.

use kv_protocol::{Login, Rules};

use crate::binary::packet::*;
use crate::harness::CLOSED;
use crate::harness::libkv::Libkv;

const LIST: u8 = 0x20;
const AUTH: u8 = 0x21;
const STEP: u8 = 0x22;
const BOTH: Login = Login { text: true, sasl: true, may_identify: false };
const LOG_IN: &str = "set auth 0 0 15\r\napp open sesame\r\n";
const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated\r\n";

/// Whole, and a byte at a time.
#[track_caller]
fn check(login: Login, sent: impl AsRef<[u8]>, expected: impl AsRef<[u8]>) {
    for size in [usize::MAX, 1] {
        let reply = Libkv::new(Rules::default()).ask_behind(login, sent.as_ref().chunks(size));
        assert_eq!(reply.escape_ascii().to_string(), expected.as_ref().escape_ascii().to_string());
    }
}

fn plain(opcode: u8, message: &str) -> Packet {
    request(opcode).key("PLAIN").value(message)
}

fn welcome(opcode: u8) -> Packet {
    response(opcode).value("Authenticated")
}

#[test]
fn no_text_command_runs_before_a_login() {
    let commands = "get k,gat 1 k,add k 0 0 0,cas k 0 0 0 1,incr k 1,delete k,mg k N1,ms k 0,md k,ma k,\
        me k,mn,flush_all,version,verbosity 1,stats,stats reset,stats libkv,cache_memlimit 8,\
        shutdown,refresh_certs,lru_crawler metadump all,set k 0 0,set k 0 0 -1,";
    let refusals = UNAUTHENTICATED.repeat(commands.split(',').count());
    // The host would show here what it has been told to do.
    check(
        BOTH,
        format!("{}\r\n{LOG_IN}get auth k\r\nstats\r\n", commands.replace(',', "\r\n")),
        format!("{refusals}STORED\r\nEND\r\nSTAT group General\r\nEND\r\n"),
    );
}

#[test]
fn no_binary_command_runs_before_a_login() {
    for opcode in (0..=255).filter(|opcode| !matches!(*opcode, VERSION | LIST..=STEP)) {
        let sent = request(opcode).key("libkv");
        check(BOTH, sent, failure(opcode, FORBIDDEN).then(CLOSED));
    }
}

#[test]
fn sasl_plain_lets_a_user_act_as_itself_alone() {
    let (get, miss) = (request(GET).key("k").bytes(), failure(GET, NOT_FOUND).bytes());
    check(BOTH, request(LIST), response(LIST).value("PLAIN"));
    for message in ["\0app\0open sesame", "app\0app\0open sesame"] {
        check(BOTH, plain(AUTH, message).then(&get), welcome(AUTH).then(&miss));
    }
    check(
        BOTH,
        plain(AUTH, "").then(plain(STEP, "\0app\0open sesame").then(&get)),
        failure(AUTH, (0x21, "")).then(welcome(STEP).then(&miss)),
    );
    let refusal = failure(AUTH, FORBIDDEN).then(failure(GET, FORBIDDEN).then(CLOSED));
    for message in ["root\0app\0open sesame", "\0app\0open", "app\0open sesame", "\0\0", "x"] {
        check(BOTH, plain(AUTH, message).then(&get), &refusal);
    }
    check(BOTH, request(AUTH).key("LOGIN").value("\0app\0open sesame").then(&get), &refusal);
    check(
        BOTH,
        plain(AUTH, "\0app\0open sesame").then(plain(AUTH, "\0app\0wrong").then(&get)),
        welcome(AUTH).then(failure(AUTH, FORBIDDEN).then(CLOSED)),
    );
}

#[test]
fn a_way_that_is_not_offered_does_not_work() {
    check(Login { text: false, ..BOTH }, LOG_IN, CLOSED);
    let sent = plain(AUTH, "\0app\0open sesame");
    check(Login { sasl: false, ..BOTH }, sent, failure(AUTH, FORBIDDEN).then(CLOSED));
}

#[test]
fn a_local_client_may_ask_who_we_are_and_no_more() {
    let local = Login { may_identify: true, ..Login::default() };
    check(local, "stats libkv\r\nget k\r\n", format!("STAT group Libkv\r\nEND\r\n{CLOSED}"));
    check(local, "stats\r\n", CLOSED);
    check(local, request(STAT).key("libkv"), failure(STAT, FORBIDDEN).then(CLOSED));
}

#[test]
fn a_stranger_gets_few_chances_and_little_room() {
    let wrong = "set auth 0 0 9\r\napp wrong\r\n";
    let failure_line = "CLIENT_ERROR authentication failure\r\n";
    check(BOTH, wrong.repeat(9) + LOG_IN, failure_line.repeat(9) + "STORED\r\n");
    check(BOTH, wrong.repeat(10) + LOG_IN, failure_line.repeat(10) + CLOSED);
    let refusals = [failure(AUTH, FORBIDDEN).bytes().repeat(10), CLOSED.into()].concat();
    check(BOTH, plain(AUTH, "\0app\0wrong").bytes().repeat(11), refusals);
    check(BOTH, "mn\r\n".repeat(101), UNAUTHENTICATED.repeat(100) + CLOSED);
    check(BOTH, format!("get {}", "k ".repeat(1024)), CLOSED);
    check(BOTH, "set k 0 0 4097\r\n", format!("CLIENT_ERROR auth token too long\r\n{CLOSED}"));
    let huge = request(AUTH).with(8, &9000u32.to_be_bytes());
    check(BOTH, huge, failure(AUTH, FORBIDDEN).then(CLOSED));
}
