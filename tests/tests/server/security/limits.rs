//! What a client may cost before it has authenticated.

use std::io::Read;
use std::net::TcpListener;

use kv_tests::tls::Secured;
use kv_tests::wait_until;
use kv_tests::wire::Wire;

use super::{UNAUTHENTICATED, is_accepted, logged_in};

/// What a real client sends first.
fn client_hello(server: &Secured) -> Vec<u8> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let _client = server.certificates.connect(listener.local_addr().unwrap().port(), "");
    let (mut socket, mut hello) = (listener.accept().unwrap().0, vec![0; 5]);
    socket.read_exact(&mut hello).unwrap();
    hello.resize(5 + usize::from(u16::from_be_bytes([hello[3], hello[4]])), 0);
    socket.read_exact(&mut hello[5..]).unwrap();
    hello
}

/// Fails after a long while unless the server hangs up of its own accord.
fn await_end(wire: &Wire) {
    let error = wire.socket().read_to_end(&mut Vec::new()).err().map(|it| it.kind());
    assert!(matches!(error, None | Some(std::io::ErrorKind::ConnectionReset)), "{error:?}");
}

#[test]
fn a_handshake_that_is_cut_short_or_garbled_leaves_nothing_behind() {
    let server = Secured::start("TLS");
    let (hello, mut count) = (client_hello(&server), 0);
    for at in (1..hello.len()).step_by(3).chain([hello.len()]) {
        let garbled = [&hello[..at], &[0xff; 40][..]].concat();
        for bytes in [&hello[..at], &garbled] {
            let mut wire = Wire::to_port(server.port);
            wire.send(bytes);
            wire.finish();
            count += 1;
        }
    }
    let mut wire = server.connect("");
    wait_until("all are closed", || wire.stat("", "curr_connections") == "1");
    assert_eq!(wire.stat("", "ssl_handshake_errors"), count.to_string());
    assert_eq!(wire.stat("", "read_buf_bytes"), "0");
}

#[test]
fn whoever_has_not_authenticated_in_time_is_dropped() {
    let server = Secured::start("TLS -Y @/users");
    let (hello, mut admitted) = (client_hello(&server), server.connect(""));
    assert!(is_accepted(&mut admitted, "app sesame"));
    let stalled = [0, 9, hello.len()].map(|len| {
        let mut wire = Wire::to_port(server.port);
        wire.send(&hello[..len]);
        wire
    });
    let mut without_password = server.connect("");
    assert_eq!(without_password.ask("get k"), UNAUTHENTICATED);
    let mut trickling = server.daemon.wire();
    wait_until("it has hung up", || {
        std::thread::sleep(std::time::Duration::from_millis(100));
        !trickling.send(" ")
    });
    stalled.iter().chain([&*without_password]).for_each(await_end);
    assert_eq!(admitted.stat("", "unauthenticated_kicks"), "5");
}

#[test]
fn a_silent_crowd_gives_way_and_admitted_clients_do_not() {
    for flags in ["TLS", "TLS -Y @/users"] {
        let server = Secured::start(&format!("{flags} -c 4"));
        let mut admitted = Vec::new();
        for _ in 0..4 {
            let _crowd: Vec<_> = (0..20).map(|_| Wire::to_port(server.port)).collect();
            let mut wire = server.connect("");
            assert!(is_accepted(&mut wire, "app sesame"));
            admitted.push(wire);
        }
        assert_eq!(Wire::to_port(server.port).line(), "ERROR Too many open connections");
        admitted.iter_mut().for_each(|wire| assert_eq!(wire.ask("mn"), "MN"));
    }
}

#[test]
fn a_flood_ends_before_its_time_is_up() {
    let server = Secured::start("TLS -Y @/users");
    let long_line = format!("get {}\r\n", "k".repeat(2000));
    // A message of nearly 64 KiB, which TLS allows, in records of one byte.
    let start = b"\x16\x03\x01\x00\x04\x01\x00\xff\x00".to_vec();
    let handshake = [start, b"\x16\x03\x01\x00\x01\x00".repeat(9000)].concat();
    for (mut wire, flood) in [
        (server.daemon.wire(), long_line.repeat(30).into_bytes()),
        (Wire::to_port(server.port), handshake),
    ] {
        wire.send(flood);
        await_end(&wire);
    }
    assert_eq!(logged_in(server.daemon.wire()).stat("", "unauthenticated_kicks"), "0");
}
