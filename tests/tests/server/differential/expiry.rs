//! Expiries at the edges of 32 bits, in every command that takes one.

use kv_tests::Daemon;
use kv_tests::wire::{Memcached, Wire};

/// A number, and whether the item outlives a text command with it: here, and in memcached.
const EXPIRIES: [(i64, bool, bool); 12] = [
    (-1, false, false),
    (-2, false, false),
    ((1 << 31) - 1, true, true),
    (1 << 31, true, false),
    (4_102_444_800, true, false),
    ((1 << 32) - 2_592_001, true, false),
    ((1 << 32) - 2_592_000, false, false),
    ((1 << 32) - 2, false, false),
    ((1 << 32) - 1, false, false),
    (1 << 32, true, true),
    ((1 << 32) + 5000, true, true),
    (i64::MAX, true, false),
];

/// Each runs while `k` holds a number. `#` stands for the expiry.
const COMMANDS: [&str; 15] = [
    "set k 0 # 1\r\n2",
    "replace k 0 # 1\r\n2",
    "delete k\r\nadd k 0 # 1\r\n2",
    "cas k 0 # 1 TOKEN\r\n2",
    "touch k #",
    "gat # k",
    "gats # k",
    "ms k 1 T#\r\n2",
    "mg k T#",
    "md k I T#",
    "ma k T#",
    "delete k\r\nmg k N#",
    "delete k\r\nma k N#",
    "delete k\r\nma k N0 T#",
    "flush_all #",
];

fn outlives(wire: &mut Wire, command: &str) -> bool {
    assert_eq!(wire.ask("flush_all"), "OK");
    let stored = wire.ask("ms k 1 c\r\n1");
    let token = stored.strip_prefix("HD c").unwrap();
    let mut reply = wire.ask(&format!("{}\r\nmn", command.replace("TOKEN", token)));
    while reply != "MN" {
        assert!(!reply.is_empty() && !reply.contains("ERROR"), "{command}: {reply}");
        reply = wire.line();
    }
    wire.ask("mg k") != "EN"
}

#[test]
fn in_text_a_negative_number_without_its_sign_has_passed_and_a_date_has_not() {
    let (daemon, real) = (Daemon::serving("-m8"), Memcached::start(""));
    let (mut ours, mut theirs) = (daemon.wire(), Wire::to(&real.socket()));
    for (expiry, stays_here, stays_there) in EXPIRIES {
        for command in COMMANDS {
            let command = command.replace('#', &expiry.to_string());
            assert_eq!(outlives(&mut ours, &command), stays_here, "{command}");
            // Cut to 32 bits, this is a flush without a delay.
            let stays_there = stays_there && command != "flush_all 4294967296";
            assert_eq!(outlives(&mut theirs, &command), stays_there, "memcached: {command}");
        }
    }
}

#[test]
fn in_binary_every_large_number_is_a_date() {
    let (daemon, real) = (Daemon::serving("-m8"), Memcached::start(""));
    for socket in [daemon.socket(), real.socket()] {
        for expiry in [1 << 31, u32::MAX - 1, u32::MAX] {
            let mut set = vec![0x80, 0x01, 0, 1, 8, 0, 0, 0, 0, 0, 0, 9];
            set.extend([0; 16].into_iter().chain(expiry.to_be_bytes()).chain(*b"k"));
            let mut binary = Wire::to(&socket);
            binary.send(set);
            binary.finish();
            assert_eq!(Wire::to(&socket).ask("delete k"), "DELETED", "{expiry}");
        }
    }
}
