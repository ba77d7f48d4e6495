use std::fs;
use std::process::Command;

use kv_tests::tls::Secured;
use kv_tests::wire::{Memcached, Wire};
use kv_tests::{Process, assert_mentions};

use super::{UNAUTHENTICATED, is_accepted, logged_in};

#[test]
fn a_login_goes_as_with_memcached() {
    let server = Secured::start("-Y @/users");
    let real = Memcached::start(&server.certificates.fill_in("-Y @/users"));
    let requests = [
        "get key",
        "version",
        "flush_all",
        "add k 0 0 10",
        "set k 0 0 x",
        "set k 0 0 3\r\napp",
        "set k 0 0 9\r\napp wrong",
        "set k 0 0 11\r\nnone sesame",
        "set k 1 2 10 noreply\r\napp sesame",
        "get k",
    ];
    let [ours, theirs] = [server.daemon.wire(), Wire::to(&real.socket())]
        .map(|mut wire| requests.map(|request| wire.ask(request)));
    assert_eq!(ours, theirs);
    assert_eq!(ours[8..], ["STORED", "END"]);
    let mut wire = logged_in(Wire::to_port(server.port));
    assert_eq!(["auth_cmds", "auth_errors"].map(|name| wire.stat("", name)), ["4", "2"]);
}

#[test]
fn no_password_is_shown_anywhere() {
    let server = Secured::start("-vv -S -Y @/users");
    let (daemon, mut wire) = (&server.daemon, server.daemon.wire());
    assert!(!is_accepted(&mut wire, "sesame app"));
    let mut wire = logged_in(wire);
    fs::write(daemon.path("users"), "app sesame\n").unwrap();
    let mut shown = daemon.kvctl("config reload").failure(2);
    assert_mentions(&shown, &["users", "line 1", "no colon"]);
    shown += &daemon.kvctl("config get").success();
    for group in ["", "settings", "conns", "libkv"] {
        shown += &wire.list(&format!("stats {group}")).concat();
    }
    shown += &daemon.log();
    assert_mentions(&shown, &["auth_enabled_ascii yes", "auth_enabled_sasl yes", "auth-file = "]);
    assert!(!shown.contains("sesame"), "{shown}");
    assert_eq!(daemon.stat("curr_items"), 0);
}

#[test]
fn a_reload_changes_the_passwords_unless_the_file_is_bad() {
    let server = Secured::start("-Y @/users");
    let (daemon, mut old) = (&server.daemon, logged_in(server.daemon.wire()));
    let accepted = || ["app sesame", "web other"].map(|it| is_accepted(&mut daemon.wire(), it));
    fs::write(daemon.path("users"), "").unwrap();
    assert_mentions(daemon.kvctl("config reload").failure(2), &["no users"]);
    daemon.kvctl("config set conn-limit 99").success();
    assert_eq!(accepted(), [true, false]);
    fs::write(daemon.path("users"), "web:other").unwrap();
    daemon.kvctl("config reload").success();
    assert_eq!(accepted(), [false, true]);
    assert_eq!(old.ask("mn"), "MN");
}

#[test]
fn pylibmc_logs_in_with_the_users_that_memcached_would_find() {
    let mut server = Secured::new();
    server.certificates.run(
        "printf sesame | /usr/sbin/saslpasswd2 -p -c -a memcached -f \"$PWD/sasldb\" app
         printf 'mech_list: plain\\nsasldb_path: %s/sasldb\\n' \"$PWD\" > memcached.conf",
    );
    let program = "import pylibmc, sys
def works(**login):
    try:
        return pylibmc.Client([sys.argv[1]], binary=True, **login).set('k', 1)
    except pylibmc.Error:
        return False
print(*(works(username='app', password=it) for it in ['sesame', 'sesam', 'sesame2']), works())";
    for (flags, variable, value) in [
        ("-S", "MEMCACHED_SASL_PWDB", "users"),
        ("-S", "SASL_CONF_PATH", ""),
        ("-S -Y @/users", "MEMCACHED_SASL_PWDB", "absent"),
    ] {
        server.configure(flags);
        let mut command = server.daemon.command();
        command.env(variable, server.daemon.path(value));
        server.daemon.launch(command);
        server.daemon.await_ready();
        let mut python = Command::new("/usr/bin/python3");
        python.args(["-c", program, &format!("127.0.0.1:{}", server.port)]);
        assert_eq!(Process::run(&mut python).success(), "True False False False\n", "{variable}");
        let to_text = if flags == "-S" { "" } else { UNAUTHENTICATED };
        assert_eq!(server.daemon.wire().ask("get k"), to_text);
    }
    server.configure("-S");
    server.certificates.run("echo 'pwcheck_method: saslauthd' >> memcached.conf");
    let mut command = server.daemon.command();
    command.env("SASL_CONF_PATH", server.daemon.path(""));
    assert_mentions(Process::run(&mut command).failure(1), &["memcached.conf", "another service"]);
}
