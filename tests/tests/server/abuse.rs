//! Clients that misbehave cost bounded memory, and delay nobody else.

use kv_tests::wire::Wire;
use kv_tests::{Daemon, assert_mentions, wait_until};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// The limit on buffers, and room for the allocator's slack.
const MOST_MIB: usize = 160;

#[track_caller]
fn assert_healthy(daemon: &mut Daemon) {
    let mut wire = daemon.wire();
    assert_eq!(wire.ask(&format!("set healthy 0 0 500000\r\n{}", "x".repeat(500_000))), "STORED");
    let peak = daemon.process().of_each_thread("VmHWM").next().unwrap();
    assert!(peak.trim_end_matches(" kB").parse::<usize>().unwrap() < MOST_MIB << 10, "{peak}");
}

#[test]
fn endless_lines_end_their_connections() {
    let mut daemon = Daemon::serving("-m8");
    for (start, filler) in [("set ", "x"), ("", " "), ("get ", "x"), ("get ", "key ")] {
        let (mut wire, filler) = (daemon.wire(), filler.repeat(1 << 16));
        wire.send(start);
        assert!((0..1000).any(|_| !wire.send(&filler)), "{start}");
    }
    assert_healthy(&mut daemon);
}

#[test]
fn a_huge_value_is_refused_at_once_and_skipped() {
    let mut daemon = Daemon::serving("-m8");
    let (mut wire, mebibyte) = (daemon.wire(), vec![b'x'; 1 << 20]);
    assert_eq!(
        wire.ask(&format!("set key 0 0 {}", 300 << 20)),
        "SERVER_ERROR object too large for cache"
    );
    (0..300).for_each(|_| _ = wire.send(&mebibyte));
    assert_eq!(wire.ask("\r\nmn"), "MN");

    let mut binary = daemon.wire();
    binary.send([&[0x80, 1, 0, 1, 8, 0, 0, 0][..], &[0xff; 4], &[0; 20], b"k"].concat());
    assert!(binary.finish().ends_with(b"Too large."));
    assert_healthy(&mut daemon);
}

#[test]
fn half_sent_values_give_way() {
    let mut daemon = Daemon::serving("-m8 -t2");
    let half = format!("set key 0 0 1000000\r\n{}", "x".repeat(900_000));
    let _wires: Vec<Wire> =
        (0..400).map(|_| daemon.wire()).map(|mut wire| (wire.send(&half), wire).1).collect();
    assert_healthy(&mut daemon);
    assert_ne!(daemon.wire().stat("", "read_buf_oom"), "0");
    assert!(daemon.attach().get("key").unwrap().is_none());
}

#[test]
fn clients_that_never_read_give_way() {
    let mut daemon = Daemon::serving("-m8 -t1");
    daemon.attach().set("big", vec![0; 1 << 20]).unwrap();
    let request = format!("get{}\r\n", " big".repeat(1000)).repeat(10);
    let wires: Vec<Wire> =
        (0..400).map(|_| daemon.wire()).map(|mut wire| (wire.send(&request), wire).1).collect();
    wait_until("some are closed", || daemon.wire().stat("", "read_buf_oom") != "0");
    assert_healthy(&mut daemon);
    drop(wires);
    wait_until("their memory is back", || daemon.wire().stat("", "read_buf_bytes") == "0");
}

#[test]
fn a_multi_get_of_100_000_long_keys_works() {
    let daemon = Daemon::serving("-m64");
    let (client, key) = (daemon.attach(), |number| format!("{number:0250}"));
    (0..100_000).step_by(2).for_each(|number| client.set(key(number), number.to_string()).unwrap());
    let lines =
        daemon.wire().list(&format!("get {}", (0..100_000).map(key).collect::<Vec<_>>().join(" ")));
    let expected = (0..100_000).step_by(2).map(|number: u32| number.to_string());
    assert!(lines.into_iter().skip(1).step_by(2).eq(expected));
}

#[test]
fn a_flood_from_one_client_starves_no_other() {
    let daemon = Daemon::serving("-m8 -t1");
    let (mut flooder, mut other) = (daemon.wire(), daemon.wire());
    std::thread::scope(|scope| {
        let polite = scope.spawn(move || (0..200).all(|_| other.ask("mn") == "MN"));
        let flood = "set key 0 0 1 noreply\r\nx\r\n".repeat(10_000);
        wait_until("the other is served", || flooder.send(&flood) && polite.is_finished());
        assert!(polite.join().unwrap());
    });
}

#[test]
fn a_stopped_client_delays_no_write() {
    let daemon = Daemon::serving("-m8 -t1");
    let (mut holder, mut wire) = (daemon.worker(), daemon.wire());
    holder.tell("at SwapPermitted stop set key held");
    holder.process.await_stop();
    assert_eq!(wire.ask("add key 0 0 1\r\n1"), "STORED");
}

#[test]
fn a_write_that_waits_for_a_stopped_legacy_client_delays_no_other_connection() {
    let daemon = Daemon::serving("-m8 -t1");
    let (mut holder, mut blocked, mut other) = (daemon.worker(), daemon.wire(), daemon.wire());
    holder.tell("at RecordWritten stop set-as-legacy key");
    holder.process.await_stop();
    let complaint = blocked.ask("set key 0 0 1\r\n1");
    assert_mentions(
        complaint,
        &["SERVER_ERROR", "holds a lock", &format!("pid {}", holder.process.pid())],
    );

    // Had the worker waited for these, they would have failed before the get was answered.
    blocked.send("delete key\r\n".repeat(5));
    wait_until("it is waiting", || other.stat("conns", "1:state") == "conn_parse_cmd");
    assert_eq!(other.ask("get key"), "END");
    holder.process.kill();
    assert_eq!((0..5).map(|_| blocked.line()).last().unwrap(), "NOT_FOUND");
}

#[test]
fn connections_past_the_limit_are_refused_and_direct_clients_are_not() {
    let daemon = Daemon::serving("-m8 -c 3");
    let mut wires: Vec<_> = (0..3).map(|_| daemon.wire()).collect();
    assert_eq!(daemon.wire().line(), "ERROR Too many open connections");
    assert_eq!(wires[0].stat("", "rejected_connections"), "1");
    daemon.attach().set("key", "value").unwrap();
    wires.pop();
    wait_until("there is room again", || daemon.wire().ask("mn") == "MN");
}

#[test]
fn ten_thousand_connections_at_once() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    if hard < 12_000 {
        return kv_tests::skip("it needs a hard limit of 12,000 open files");
    }
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let mut daemon = Daemon::serving("-m8 -c 10100");
    daemon.attach().set("n", "0").unwrap();
    let mut wires: Vec<_> = (0..10_000).map(|_| daemon.wire()).collect();
    wires.iter_mut().for_each(|wire| _ = wire.send("incr n 1\r\n"));
    let sum: u64 = wires.iter_mut().map(|wire| wire.line().parse::<u64>().unwrap()).sum();
    assert_eq!((sum, wires[0].stat("", "curr_connections")), (10_000 * 10_001 / 2, "10000".into()));
    assert_healthy(&mut daemon);
}
