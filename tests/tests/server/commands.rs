//! What the differential test cannot compare: time, statistics, and what only libkv has.

use kv_tests::{Daemon, assert_mentions, pattern, wait_until};

#[test]
fn socket_and_direct_clients_share_items_and_statistics() {
    let daemon = Daemon::serving("-m8");
    let (client, mut wire) = (daemon.attach(), daemon.wire());
    assert_eq!(wire.ask("set remote 7 0 2\r\nhi"), "STORED");
    let item = client.get("remote").unwrap().unwrap();
    assert_eq!((&item.value[..], item.meta.flags), (&b"hi"[..], 7));
    assert_eq!(wire.list("gets remote")[0], format!("VALUE remote 7 2 {}", item.meta.cas));
    client.set("local", "there").unwrap();
    assert_eq!(wire.list("get local"), ["VALUE local 0 5", "there"]);
    assert_eq!([wire.stat("", "get_hits"), wire.stat("", "cmd_set")], ["3", "2"]);
    assert_eq!(wire.stat("items", "items:1:number"), "2");
    assert_eq!(wire.stat("slabs", "1:used_chunks"), "2");
    assert_eq!(wire.stat("conns", "1:state"), "conn_parse_cmd");

    assert_eq!(wire.ask("stats reset"), "RESET");
    client.get("local").unwrap();
    let after =
        ["get_hits", "cmd_set", "total_connections", "curr_items"].map(|name| wire.stat("", name));
    assert_eq!(after, ["1", "0", "0", "2"]);
}

#[test]
fn only_an_older_token_stores_a_stale_value() {
    let daemon = Daemon::serving("-m8");
    let mut wire = daemon.wire();
    let old = wire.ask("ms key 3 c\r\nold").replace("HD c", "");
    assert_eq!(wire.ask("md key I"), "HD");
    assert_eq!([wire.ask("mg key"), wire.ask("mg key")], ["HD X W", "HD Z X"]);
    assert_eq!(wire.ask(&format!("ms key 4 C{old}\r\nlate")), "EX");
    assert_eq!(wire.ask(&format!("ms key 4 I C{old}\r\nlate")), "HD");
    let current = wire.ask("mg key c").replace("HD c", "").replace(" Z X", "");
    assert_eq!(wire.ask(&format!("ms key 3 I C{current}\r\nnew")), "HD");
    assert_eq!([wire.ask("mg key v"), wire.line()], ["VA 3", "new"]);
}

#[test]
fn exactly_one_client_wins_a_miss() {
    let daemon = Daemon::serving("-m8 -t4");
    let mut wires: Vec<_> = (0..8).map(|_| daemon.wire()).collect();
    let requests: String = (0..2000).map(|key| format!("mg {key} N100\r\n")).collect();
    wires.iter_mut().for_each(|wire| _ = wire.send(&requests));
    for key in 0..2000 {
        let mut replies: Vec<_> = wires.iter_mut().map(|wire| wire.line()).collect();
        replies.sort();
        assert_eq!(replies[..2], ["HD W", "HD Z"], "{key}");
    }
}

#[test]
fn an_items_use_is_remembered_unless_asked_not_to() {
    let daemon = Daemon::serving("-m8");
    let mut wire = daemon.wire();
    wire.ask("ms key 1\r\n1");
    wait_until("a second has passed", || wire.ask("mg key u l") != "HD l0");
    assert_mentions(wire.ask("me key"), &["ME key exp=-1 la=", "fetch=no"]);
    assert_eq!([wire.ask("mg key h"), wire.ask("mg key h")], ["HD h0", "HD h1"]);
}

#[test]
fn a_base64_key_comes_back_encoded() {
    let daemon = Daemon::serving("-m8");
    assert_eq!(daemon.wire().ask("mg YQ0KYg== b k N0"), "HD kYQ0KYg== b W");
    assert!(daemon.attach().get("a\r\nb").unwrap().is_some());
}

#[test]
fn counting_can_set_the_expiry() {
    let daemon = Daemon::serving("-m8");
    let mut wire = daemon.wire();
    assert_eq!(wire.ask("ma n N5000 T0 J9 t"), "HD t-1");
    assert_eq!([wire.ask("ma n t T5000 v"), wire.line()], ["VA 2 t-1", "10"]);
    assert_ne!(wire.ask("mg n t"), "HD t-1");
}

#[test]
fn a_delayed_flush_takes_what_was_stored_meanwhile() {
    let daemon = Daemon::serving("-m8");
    let mut wire = daemon.wire();
    assert_eq!(wire.ask("flush_all 3 noreply\r\nset key 0 0 1\r\n1"), "STORED");
    wait_until("it fires", || wire.list("get key").is_empty());
}

#[test]
fn dumps_list_every_key_as_data() {
    let daemon = Daemon::serving("-m16");
    let (client, mut wire) = (daemon.attach(), daemon.wire());
    (0..20_000).for_each(|key| client.set(key.to_string(), "").unwrap());
    client.set("a b\r\nEND\r\n", "").unwrap();
    let lines = wire.list("lru_crawler metadump all");
    assert_eq!(lines.len(), 20_001);
    assert!(lines.iter().any(|line| line.starts_with("key=a%20b%0D%0AEND%0D%0A exp=-1 ")));
    assert_eq!(
        [wire.list("stats cachedump 1 0").len(), wire.list("stats cachedump 1 5").len()],
        [20_000, 5]
    );
}

#[test]
fn numbers_that_do_not_fit_and_long_tokens_change_nothing() {
    let daemon = Daemon::serving("-m8");
    let mut wire = daemon.wire();
    wire.ask("set key 0 0 1\r\n1");
    for (request, reply) in [
        ("set key 4294967296 0 1\r\n2".into(), "CLIENT_ERROR bad command line format"),
        ("set key 0 0 4294967297".into(), "CLIENT_ERROR bad command line format"),
        (format!("gat -1 key {}", "k".repeat(251)), "CLIENT_ERROR bad command line format"),
        (format!("md key O{}", "o".repeat(32)), "CLIENT_ERROR opaque token too long"),
        ("touch key 4000000000".into(), "TOUCHED"),
        ("incr key 0".into(), "1"),
        ("GET / HTTP/1.1\r\nflush_all".into(), ""),
    ] {
        assert_eq!(wire.ask(&request), reply, "{request}");
    }
    assert_eq!(daemon.stat("cmd_flush"), 0);
}

#[test]
fn a_value_larger_than_any_buffer_comes_back_whole() {
    let daemon = Daemon::serving("-m64 -I 20m");
    let (mut wire, value) = (daemon.wire(), pattern(1, 20 << 20));
    wire.send(
        [format!("ms key {} q\r\n", value.len()).as_bytes(), &value, b"\r\nmg key v\r\n"].concat(),
    );
    assert_eq!(wire.line(), format!("VA {}", value.len()));
    assert!(wire.finish() == [&value[..], b"\r\n"].concat());
}

#[test]
fn a_large_value_can_be_created_by_appending_and_be_emptied() {
    let daemon = Daemon::serving("-m8");
    let (mut wire, part) = (daemon.wire(), "v".repeat(100_000));
    let append = format!("ms key {} MA N0 s\r\n{part}", part.len());
    assert_eq!([wire.ask(&append), wire.ask(&append)], ["HD s100000", "HD s200000"]);
    assert_eq!([wire.ask("md key x"), wire.ask("mg key s")], ["HD", "HD s0"]);
    assert_eq!(["bytes", "cmd_set", "delete_hits"].map(|name| daemon.stat(name)), [24, 2, 1]);
    daemon.assert_sound();
}

#[test]
fn emptying_a_key_keeps_a_value_that_is_being_computed_out() {
    let daemon = Daemon::serving("-m8");
    let (client, mut wire) = (daemon.attach(), daemon.wire());
    let computed = client.get_or_compute("key", libkv_client::Expiry::Never, || {
        assert_eq!(wire.ask("md key x I"), "NF");
        Ok::<_, libkv_client::Error>(b"outdated".to_vec())
    });
    assert_eq!(computed.unwrap(), b"outdated");
    assert_eq!(wire.ask("mg key"), "EN");
}

#[test]
fn cache_memlimit_resizes_the_heap_under_its_clients() {
    let daemon = Daemon::serving("-m8");
    let (client, mut wire, mut other) = (daemon.attach(), daemon.wire(), daemon.wire());
    client.set("n", "0").unwrap();
    std::thread::scope(|scope| {
        let resizing = scope.spawn(|| {
            for mib in [32, 12, 12, 9, 16] {
                assert_eq!(wire.ask(&format!("cache_memlimit {mib}")), "OK");
                assert_eq!(wire.stat("settings", "maxbytes"), (mib << 20).to_string());
            }
            assert_mentions(
                wire.ask("cache_memlimit 1048576"),
                &["MEMLIMIT_ADJUST_FAILED", "free"],
            );
        });
        for count in (1..).step_by(2).take_while(|_| !resizing.is_finished()) {
            assert_eq!(client.incr("n", 1).unwrap(), Some(count));
            assert_eq!(other.ask("incr n 1"), (count + 1).to_string());
        }
    });
    daemon.assert_sound();
}

#[test]
fn connections_follow_a_heap_that_is_deleted() {
    let daemon = Daemon::serving("-m8");
    let mut wire = daemon.wire();
    wire.ask("set old 0 0 1\r\n1");
    std::fs::remove_file(daemon.heap()).unwrap();
    wait_until("the new heap is served", || wire.list("get old").is_empty());
    wire.ask("set new 0 0 1\r\n1");
    assert!(daemon.attach().get("new").unwrap().is_some());
}

#[test]
fn two_resizes_at_once_each_happen_once() {
    let daemon = Daemon::serving("-m8 -t2");
    let mut wires = [daemon.wire(), daemon.wire()];
    wires
        .iter_mut()
        .zip([16, 24])
        .for_each(|(wire, mib)| _ = wire.send(format!("cache_memlimit {mib}\r\n")));
    assert_eq!(wires.map(|mut wire| wire.line()), ["OK"; 2]);
    assert_eq!(daemon.log().matches("moving the items").count(), 2);
}
