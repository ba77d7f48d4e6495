//! Changes of settings that fail, or that ask less of clients.

use std::fs;

use kv_tests::assert_mentions;
use kv_tests::tls::{EC_KEY, Secured, showing};
use kv_tests::wire::{Wire, free_port};

use super::{TLS, UNAUTHENTICATED, is_accepted, write_config};

#[test]
fn a_change_that_fails_late_never_touches_a_pools_clients() {
    let (server, port) = (Secured::start(""), free_port());
    server.daemon.kvctl(&format!("pool create new port={port}")).success();
    let mut wire = Wire::to_port(port);
    assert_eq!(wire.ask("mn"), "MN");
    // The record is written last.
    let obstacle = server.daemon.dir().join("new.pool-new");
    fs::create_dir(&obstacle).unwrap();
    let change = server.certificates.fill_in("--pool new config set auth-file @/users");
    for _ in 0..10 {
        assert_mentions(server.daemon.kvctl(&change).failure(2), &["cannot write"]);
        assert_eq!(wire.ask("mn"), "MN");
    }
    fs::remove_dir(&obstacle).unwrap();
    server.daemon.kvctl(&change).success();
    assert_eq!([wire.line(), Wire::to_port(port).ask("mn")], ["", UNAUTHENTICATED]);
}

#[test]
fn asking_less_of_clients_comes_with_a_warning() {
    let mut server = Secured::new();
    write_config(&server, &format!("{TLS}; ssl-ca-cert = '@/ca.crt'; ssl-verify-mode = 2"));
    server.restart("--config @/libkv.toml");
    write_config(&server, "");
    let kvctl = |line| server.daemon.kvctl(&server.certificates.fill_in(line)).success();
    assert_eq!(kvctl("config set auth-file @/users"), "");
    for (line, dropped) in
        [("config set ssl-verify-mode 1", "a certificate"), ("config reload", "TLS or a password")]
    {
        let warning = format!("pool default no longer asks for {dropped}");
        assert_eq!(kvctl(line).trim_end(), warning);
        assert_mentions(server.daemon.log(), &[&warning]);
    }
    assert_eq!(kvctl("config reload"), "");
}

#[test]
fn a_reload_does_not_leave_an_old_address_open_with_less_protection() {
    let (mut server, [port, other]) = (Secured::new(), [free_port(), free_port()]);
    let (here, password) = (format!("port = {port}"), "auth-file = '@/users'");
    let tls = format!("{TLS}; ssl-ca-cert = '@/ca.crt'");
    let all = format!("{password}; {tls}; ssl-verify-mode = 2");
    write_config(&server, &format!("[pool.web]; {here}; {all}"));
    server.restart("--config @/libkv.toml");
    let reload = |section: &str| {
        write_config(&server, &format!("[pool.web]; {section}"));
        server.daemon.kvctl("config reload")
    };
    for (section, dropped) in [
        (format!("{here}; listen = ['127.0.0.1']; {password}"), "TLS"),
        (format!("port = {other}; {password}; {tls}"), "a certificate"),
        (format!("{here}; unix-socket = '@/web'; {tls}; ssl-verify-mode = 2"), "a password"),
        (format!("{here}; unix-mask = 600"), "TLS or a certificate or a password"),
    ] {
        assert_mentions(reload(&section).failure(2), &["pool web", dropped, "restart"]);
    }
    assert!(!server.certificates.admits(port, ""));
    assert_eq!(server.certificates.connect(port, &showing("client")).ask("mn"), UNAUTHENTICATED);
    // Either change is fine alone.
    assert_mentions(reload(&format!("port = {other}; {all}")).success(), &["next restart"]);
    assert_mentions(reload(&here).success(), &["no longer asks"]);
    assert_eq!(Wire::to_port(port).ask("mn"), "MN");
}

#[test]
fn a_bad_file_does_not_keep_the_good_ones_out() {
    for flags in ["TLS -Y @/users", "TLS -Y @/users --config @/libkv.toml"] {
        let (mut server, port) = (Secured::new(), free_port());
        write_config(&server, "");
        server.restart(flags);
        let (daemon, files) = (&server.daemon, &server.certificates);
        files.run("cp users others");
        let create = format!("pool create web port={port} auth-file=@/others");
        daemon.kvctl(&files.fill_in(&create)).success();
        let accepted = |token| {
            [
                is_accepted(&mut server.connect(""), token),
                is_accepted(&mut Wire::to_port(port), token),
            ]
        };

        files.run("echo app:second > users; cp users others; rm server.key");
        let error = daemon.kvctl("config reload").failure(2);
        assert_eq!(error.matches("No such file").count(), 1, "{error}");
        assert_eq!(["app sesame", "app second"].map(accepted), [[false; 2], [true; 2]]);

        files.self_sign("ca", EC_KEY);
        files.issue("server", "ca");
        files.run("rm users others");
        assert_mentions(daemon.kvctl("config reload").failure(2), &["/users", "/others"]);
        assert_eq!(accepted("app second"), [true; 2]);

        if flags.contains("--config") {
            files.run("echo app:third > users; cp users others; echo nonsense > libkv.toml");
            assert_mentions(daemon.kvctl("config reload").failure(2), &["libkv.toml"]);
            assert_eq!(accepted("app third"), [true; 2]);
        }
    }
}

#[test]
fn kvctl_cannot_name_a_file_by_a_relative_path() {
    let mut server = Secured::new();
    server.configure("-Y users");
    let mut command = server.daemon.command();
    command.current_dir(server.daemon.path(""));
    server.daemon.launch(command);
    server.daemon.await_ready();
    for (line, name) in [
        ("config set auth-file users", "auth-file"),
        ("config set ssl-ca-cert ca.crt", "ssl-ca-cert"),
        ("config set extended ssl_key=server.key", "ssl-key"),
        ("pool create new enable-ssl=true ssl-chain-cert=./server.crt", "ssl-chain-cert"),
    ] {
        assert_mentions(server.daemon.kvctl(line).failure(2), &[name, "absolute path"]);
    }
    // The command line's own relative path stands in nobody's way.
    server.daemon.kvctl("config set conn-limit 99").success();
}
