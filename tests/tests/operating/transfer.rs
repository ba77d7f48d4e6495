use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use kv_tests::tls::{EC_KEY, Secured};
use kv_tests::wire::{Memcached, Wire, await_port, free_port};
use kv_tests::{Daemon, Output, Process, assert_mentions, pattern, program};
use libkv_client::{Expiry, Write};

const FAR: u32 = 2_100_000_000;

fn filled() -> Daemon {
    let daemon = Daemon::start("-m16");
    let client = daemon.attach();
    for number in 0..2000 {
        let expiry = if number % 2 == 0 { Expiry::Never } else { Expiry::At(FAR) };
        client
            .store(
                format!("key:{number}"),
                pattern(number.into(), number as usize),
                Write::set().flags(number).expiry(expiry),
            )
            .unwrap();
    }
    client.store(b"odd key\r\n\0\xff", "\r\nmn end 0\r\n", Write::set().flags(u32::MAX)).unwrap();
    client.set("k".repeat(250), pattern(1, 900_000)).unwrap();
    daemon
}

/// Expiries are rounded, since memcached's clock is its own.
fn contents(daemon: &Daemon) -> BTreeMap<Vec<u8>, (Vec<u8>, u32, bool)> {
    let client = daemon.attach();
    let entry = |(key, _)| {
        let item = client.get(&key).unwrap().unwrap();
        let expires = matches!(item.meta.expiry, Expiry::At(second) if second.abs_diff(FAR) < 60);
        assert!(expires || item.meta.expiry == Expiry::Never);
        (key, (item.value, item.meta.flags, expires))
    };
    client.keys().map(Result::unwrap).map(entry).collect()
}

fn export(daemon: &Daemon) -> Vec<u8> {
    daemon.kvctl(&format!("export {}", daemon.path("export").display())).success();
    fs::read(daemon.path("export")).unwrap()
}

fn import(daemon: &Daemon, flags: &[&str], bytes: &[u8]) -> Output {
    Process::run_with(daemon.command_for(program("kvctl")).arg("import").args(flags), bytes)
}

#[test]
fn items_come_back_with_their_flags_and_expiry() {
    let (source, copy) = (filled(), Daemon::start("-m16"));
    export(&source);
    assert_eq!(source.stat("get_hits"), 0);
    let output = copy.kvctl(&format!("import {}", source.path("export").display()));
    assert_eq!((output.code, &*output.stderr), (Some(0), "imported 2002 items\n"));
    assert!(contents(&copy) == contents(&source));
}

#[test]
fn an_import_that_does_not_fit_says_so_by_its_status() {
    let source = Daemon::start("-m32");
    let client = source.attach();
    (0..24).for_each(|number| client.set(number.to_string(), vec![1; 500_000]).unwrap());
    export(&source);
    let command = format!("import {}", source.path("export").display());
    assert_mentions(Daemon::start("-m8").kvctl(&command).failure(1), &["not all fit", "-m"]);
    assert_mentions(Daemon::start("-m8 -M").kvctl(&command).failure(2), &["full", "imported"]);
}

/// Files like this one must load for ever.
#[test]
fn the_format_is_as_documented() {
    let daemon = Daemon::start("-m8");
    daemon.attach().store("a b", "hello", Write::set().flags(7).expiry(Expiry::At(FAR))).unwrap();
    let expected =
        "mn libkv-export 1\r\nms YSBi 5 F7 T2100000000 Of802ed2b q b\r\nhello\r\nmn end 1\r\n";
    assert_eq!(daemon.kvctl("export").success(), expected);
}

#[test]
fn an_export_loads_into_memcached_and_memcached_loads_into_us() {
    let (source, copy, port) = (filled(), Daemon::start("-m16"), free_port());
    let _real = Memcached::on_port(port);
    let mut wire = Wire::to_port(port);
    wire.send(export(&source));
    assert_eq!(wire.finish(), b"MN\r\nMN\r\n");
    copy.kvctl(&format!("import --from-memcached 127.0.0.1:{port}")).success();
    assert!(contents(&copy) == contents(&source));

    let secretive = Memcached::start("-X");
    let refusal =
        copy.kvctl(&format!("import --from-memcached {}", secretive.socket().display())).failure(2);
    assert_mentions(refusal, &["will not list its keys", "not allowed"]);
}

#[test]
fn a_file_cut_or_damaged_anywhere_is_reported_with_what_was_loaded() {
    let (source, copy) = (Daemon::start("-m8"), Daemon::start("-m8"));
    ["a", "b", "c"].iter().for_each(|key| source.attach().set(key, "value").unwrap());
    let (whole, right) = (export(&source), contents(&source));
    for at in 0..whole.len() {
        let flipped = [&whole[..at], &[whole[at] ^ 1], &whole[at + 1..]].concat();
        for bytes in [&whole[..at], &flipped] {
            copy.attach().flush().unwrap();
            let complaint = import(&copy, &[], bytes).failure(2);
            let loaded = contents(&copy);
            assert_mentions(&complaint, &[&format!("imported {} items", loaded.len())]);
            assert!(loaded.iter().all(|(key, item)| right.get(key) == Some(item)), "{complaint}");
        }
    }
    assert_mentions(
        import(&copy, &[], &whole[..whole.len() - 15]).failure(2),
        &["truncated", "imported 2 items"],
    );
    assert_mentions(import(&copy, &[], b"mn libkv-export 2\r\n").failure(2), &["upgrade"]);
    assert_mentions(import(&copy, &[], b"\x1f\x8b").failure(2), &["zcat"]);
}

#[test]
fn what_cannot_be_loaded_is_counted_and_removes_nothing() {
    let (source, copy) = (filled(), Daemon::start("-m16 -I 64k"));
    let (bytes, client) = (export(&source), copy.attach());
    ["key:1".into(), "k".repeat(250)].iter().for_each(|key| client.set(key, "mine").unwrap());
    let complaint = import(&copy, &["--keep-existing"], &bytes).failure(1);
    assert_mentions(
        complaint,
        &["imported 2000 items", "1 were there already", "1 are larger than -I"],
    );
    import(&copy, &[], &bytes).failure(1);
    assert_eq!(client.get("k".repeat(250)).unwrap().unwrap().value, b"mine");
    assert_mentions(source.kvctl("export /dev/full").failure(2), &["No space"]);
    assert_mentions(
        source.kvctl(&format!("export {}", source.heap().display())).failure(2),
        &["heap's name"],
    );
}

#[test]
fn a_memcached_with_tls_and_a_password_loads_into_us() {
    let (source, mut copy) = (filled(), Secured::new());
    copy.daemon.flags = "-m16".into();
    copy.daemon.revive();
    let (files, port, plain) = (&copy.certificates, copy.port, free_port());
    files.self_sign("own", EC_KEY);
    files.run("echo app:wrong > wrong");
    let mut memcached = Command::new("memcached");
    let flags = format!(
        "-u root -l 127.0.0.1:{port},notls:127.0.0.1:{plain} -Y @/users -Z \
         -o ssl_chain_cert=@/own.crt,ssl_key=@/own.key,ssl_ca_cert=@/ca.crt,ssl_verify_mode=2"
    );
    let _real = Process::spawn(memcached.args(files.fill_in(&flags).split(' ')));
    await_port(plain);
    let mut wire = Wire::to_port(plain);
    assert_eq!(wire.ask("set auth 0 0 10\r\napp sesame"), "STORED");
    wire.send(export(&source));
    assert_eq!([wire.line(), wire.line()], ["MN"; 2]);

    let run = |flags: &str| {
        let flags = flags.replace("CERT", "--tls-cert @/client.crt --tls-key @/client.key");
        let command = format!("import --from-memcached 127.0.0.1:{port} {flags}");
        copy.daemon.kvctl(&files.fill_in(&command))
    };
    for (flags, cause) in [
        ("--auth-file @/users", "--tls"),
        ("CERT --auth-file @/users", "UnknownIssuer"),
        ("CERT --tls-ca @/ca.crt --auth-file @/users", "UnknownIssuer"),
        ("CERT --tls-ca @/own.crt --tls-name other --auth-file @/users", "not valid for name"),
        ("--tls-ca @/own.crt --auth-file @/users", "--tls-cert"),
        ("CERT --tls-ca @/own.crt", "give --auth-file"),
        ("CERT --tls-ca @/own.crt --auth-file @/wrong", "does not accept"),
    ] {
        assert_mentions(run(flags).failure(2), &[cause, "imported 0 items"]);
    }
    run("CERT --tls-ca @/own.crt --auth-file @/users").success();
    assert!(contents(&copy.daemon) == contents(&source));
}

#[test]
fn a_password_is_not_sent_to_a_server_that_would_store_it() {
    let (open, copy) = (Daemon::serving("-m8"), Daemon::start("-m8"));
    let socket = open.socket().display().to_string();
    let flags = ["--from-memcached", &socket, "--auth-file", "/dev/stdin"];
    import(&copy, &flags, b"app:sesame\n").success();
    assert_eq!(open.stat("cmd_set"), 0);
    let binary = Memcached::start("-B binary");
    let command = format!("import --from-memcached {}", binary.socket().display());
    assert_mentions(copy.kvctl(&command).failure(2), &["SASL", "cannot list its keys"]);
}

#[test]
fn the_list_of_keys_may_be_as_memcached_1_6_45_sends_it() {
    use std::io::{BufRead, BufReader, Write};
    const DUMP: &str =
        "OK\r\nkey=k exp=-1 la=1798138336 cas=13 fetch=no cls=1 size=65 flags=5 \nEND\r\n";
    let daemon = Daemon::start("-m8");
    let listener = std::os::unix::net::UnixListener::bind(daemon.socket()).unwrap();
    std::thread::spawn(move || {
        for mut socket in listener.incoming().map(Result::unwrap) {
            std::thread::spawn(move || {
                for line in BufReader::new(socket.try_clone().unwrap()).lines() {
                    let reply = match line.unwrap().split(' ').next().unwrap() {
                        "mn" => "MN\r\n",
                        "lru_crawler" => DUMP,
                        "mg" => "VA 1 f5 t-1\r\nv\r\n",
                        _ => "ERROR\r\n",
                    };
                    socket.write_all(reply.as_bytes()).unwrap();
                }
            });
        }
    });
    daemon.kvctl(&format!("import --from-memcached {}", daemon.socket().display())).success();
    let item = daemon.attach().get("k").unwrap().unwrap();
    assert_eq!((&item.value[..], item.meta.flags), (&b"v"[..], 5));
}
