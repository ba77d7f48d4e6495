//! TLS and passwords with pools, another user, systemd's sockets and a pool that is down.

use std::fs;
use std::net::TcpListener;
use std::os::fd::OwnedFd;

use kv_tests::tls::Secured;
use kv_tests::wire::{Wire, free_port};
use kv_tests::{Process, assert_mentions, needs_root, program};

use super::{TLS, UNAUTHENTICATED, is_accepted, logged_in, write_config};

#[test]
fn settings_that_would_protect_less_than_they_seem_to_are_refused() {
    let mut server = Secured::new();
    for (flags, cause) in [
        ("-Z", "needs a certificate"),
        ("-o ssl_chain_cert=@/server.crt", "add -Z"),
        ("-l mtls:127.0.0.1", "add -Z"),
        ("TLS -l mtls:127.0.0.1", "ssl_ca_cert"),
        ("TLS -o ssl_verify_mode=2", "ssl_ca_cert"),
        ("TLS -o ssl_verify_mode=4", "0..=3"),
        ("TLS -o ssl_ca_cert=@/users", "BEGIN CERTIFICATE"),
        ("TLS -o ssl_min_version=4", "3 for TLS 1.3"),
        ("TLS -o ssl_keyformat=3", "PEM or DER"),
        ("TLS -o ssl_key", "needs a value"),
        ("-Y @/absent", "No such file"),
        ("-Y @/users -B binary", "add -S"),
        ("-S -B ascii", "remove one"),
    ] {
        server.configure(flags);
        assert_mentions(Process::run(server.daemon.command().arg("--check")).failure(1), &[cause]);
        assert_mentions(server.daemon.refusal(), &[cause]);
    }
}

#[test]
fn each_pool_has_its_own_and_a_created_one_keeps_them() {
    let (mut server, [sealed, created]) = (Secured::new(), [free_port(), free_port()]);
    fs::write(server.daemon.path("others"), "web:other").unwrap();
    write_config(&server, &format!("auth-file = '@/users'; [pool.sealed]; port = {sealed}; {TLS}"));
    server.restart("--config @/libkv.toml");
    let create = |file: &str| {
        let path = server.daemon.path(file);
        server.daemon.kvctl(&format!("pool create new port={created} auth-file={}", path.display()))
    };
    assert_mentions(create("absent").failure(2), &["pool new", "No such file"]);
    create("others").success();
    server.daemon.revive();
    let accepted =
        |port| ["app sesame", "web other"].map(|it| is_accepted(&mut Wire::to_port(port), it));
    assert_eq!([server.port, created].map(accepted), [[true, false], [false, true]]);
    // The record is written last, when all else has been applied.
    fs::create_dir(server.daemon.dir().join("new.pool-new")).unwrap();
    let change = server.certificates.fill_in("--pool new config set auth-file @/users");
    assert_mentions(server.daemon.kvctl(&change).failure(2), &["cannot write"]);
    assert_eq!(accepted(created), [false, true]);
    assert!(server.certificates.admits(sealed, ""));
    assert_eq!(
        logged_in(server.daemon.wire()).ask("refresh_certs"),
        "SERVER_ERROR TLS is not enabled"
    );
}

#[test]
fn turning_them_on_ends_the_connections_that_came_without() {
    let mut server = Secured::new();
    write_config(&server, "");
    server.restart("--config @/libkv.toml");
    let (mut by_port, mut by_path) = (Wire::to_port(server.port), server.daemon.wire());
    assert_eq!([by_port.ask("mn"), by_path.ask("mn")], ["MN"; 2]);

    write_config(&server, "auth-file = '@/users'; [pool.bad]; unix-socket = '@/users/socket'");
    server.daemon.kvctl("config reload").failure(2);
    assert_eq!([by_port.ask("mn"), Wire::to_port(server.port).ask("mn")], ["MN"; 2]);

    write_config(&server, TLS);
    server.daemon.kvctl("config reload").success();
    assert_eq!([by_port.line(), by_path.ask("mn")], ["", "MN"]);
    assert!(server.admits(""));
    server.daemon.kvctl(&server.certificates.fill_in("config set auth-file @/users")).success();
    assert_eq!([by_path.line(), server.connect("").ask("mn")], ["", UNAUTHENTICATED]);
}

#[test]
fn root_reads_the_key_before_it_becomes_another_user() {
    needs_root!();
    let mut server = Secured::new();
    server.certificates.run("chmod 600 server.key; chmod 644 server.crt users; chmod 777 .");
    server.configure("TLS -Y @/users -u nobody");
    Process::run(server.daemon.command().arg("--check")).success();
    server.daemon.revive();
    fs::write(server.daemon.path("users"), "web:other").unwrap();
    let notice = server.daemon.kvctl("config reload").success();
    let mut wire = server.connect("");
    let is_in = is_accepted(&mut wire, "web other");
    let refusal = wire.ask("refresh_certs");
    assert_mentions(notice, &["server.key", "Permission denied", "stays in use"]);
    assert!(is_in);
    assert_mentions(refusal, &["SERVER_ERROR", "Permission denied"]);
}

#[test]
fn a_port_from_systemd_has_them_too() {
    let mut server = Secured::new();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    server.port = listener.local_addr().unwrap().port();
    let flags = server.certificates.fill_in(&format!("-m8 -Y @/users {}", Secured::TLS));
    let mut command = server.daemon.command_for("sh");
    command
        .args(["-c", &format!("LISTEN_FDS=1 LISTEN_PID=$$ exec \"$0\" {flags} 3<&0 </dev/null")]);
    command.arg(program("kv-bookkeeper")).stdin(OwnedFd::from(listener));
    server.daemon.launch(command);
    server.daemon.await_ready();
    assert_eq!(Wire::to_port(server.port).ask("mn"), "");
    assert_eq!(server.connect("").ask("mn"), UNAUTHENTICATED);
}

#[test]
fn a_pool_that_is_down_tells_its_cause_only_to_those_it_would_serve() {
    let (mut server, [sealed, locked]) = (Secured::new(), [free_port(), free_port()]);
    let absent = |name| format!("backup = ['@/{name}']; backup-must-exist = true");
    let config = format!(
        "[pool.sealed]; port = {sealed}; {TLS}; {}; \
         [pool.locked]; port = {locked}; auth-file = '@/users'; {}",
        absent("first-backup"),
        absent("second-backup"),
    );
    write_config(&server, &config);
    server.restart("--config @/libkv.toml");
    let reply = server.certificates.connect(sealed, "").ask("get k");
    assert_mentions(reply, &["SERVER_ERROR pool sealed"]);
    for port in [sealed, locked] {
        let reply = Wire::to_port(port).ask("get k");
        assert_eq!(reply, "SERVER_ERROR this pool is down; the bookkeeper's log says why");
    }
    write_config(&server, &config.replace("exist = true", "exist = false"));
    server.daemon.kvctl("config reload").success();
    kv_tests::wait_until("both are up", || {
        server.certificates.connect(sealed, "").ask("mn") == "MN"
            && Wire::to_port(locked).ask("mn") == UNAUTHENTICATED
    });
}

#[test]
fn a_sasl_folder_that_only_root_may_enter_keeps_its_users() {
    needs_root!();
    let mut server = Secured::new();
    server
        .certificates
        .run("mkdir -m 700 sasl; echo 'sasldb_path: users' > sasl/memcached.conf; chmod 777 .");
    server.configure("-S -u nobody");
    let mut command = server.daemon.command();
    command.env("SASL_CONF_PATH", "sasl").current_dir(server.daemon.path(""));
    server.daemon.launch(command);
    server.daemon.await_ready();
    let notice = server.daemon.kvctl("config reload").success();
    assert_mentions(notice, &["/sasl/memcached.conf", "Permission denied", "stays in use"]);
}
