use std::process::Command;

use kv_tests::tls::{EC_KEY, Secured, showing};
use kv_tests::wire::{Wire, free_port};
use kv_tests::{Process, assert_mentions, python_source, wait_until};
use nix::sys::signal::Signal;

#[test]
fn only_the_listeners_that_say_so_do_without_tls() {
    let plain = free_port();
    let mut server = Secured::start(&format!("TLS -l 127.0.0.1,notls:127.0.0.1:{plain}"));
    assert_eq!(server.connect("").ask("set k 0 0 1\r\nv"), "STORED");
    for request in ["get k", "set k 0 0 1\r\nw", "stats", "set auth 0 0 10\r\napp sesame"] {
        assert_eq!(Wire::to_port(server.port).ask(request), "");
    }
    for mut wire in [Wire::to_port(plain), server.daemon.wire()] {
        assert_eq!(wire.list("get k"), ["VALUE k 0 1", "v"]);
        assert_eq!(wire.stat("", "ssl_handshake_errors"), "4");
        assert_eq!(wire.stat("settings", "ssl_enabled"), "yes");
    }
    let versions = ["-tls1_1 -cipher ALL@SECLEVEL=0", "-tls1_2", "-tls1_3"];
    assert_eq!(versions.map(|flags| server.admits(flags)), [false, true, true]);
    let hellos = format!(
        "openssl s_client -msg -connect 127.0.0.1:{} </dev/null | grep -c ClientHello",
        server.port
    );
    assert_eq!(server.certificates.run(&hellos), "1\n");
    server.restart("TLS -o ssl_min_version=3");
    assert_eq!(versions.map(|flags| server.admits(flags)), [false, false, true]);
}

#[test]
fn pymemcache_logs_in_and_moves_values_of_all_sizes() {
    // Replies that wait for the backup must be encrypted in their order too.
    let server = Secured::start("TLS -Y @/users -I 4m --backup @/backup --sync always");
    let program = "import os, ssl, sys, pymemcache
context = ssl.create_default_context(cafile=sys.argv[2])
client = pymemcache.Client(('127.0.0.1', int(sys.argv[1])), tls_context=context, default_noreply=False)
client.set('auth', 'app sesame')
items = {str(size): os.urandom(size) for size in [0, 1, 16383, 16384, 65536, 70001, 3 << 20]}
assert client.set_many(items) == []
assert client.get_many(list(items) * 4) == items
client.sock.sendall(b'get 70001\\r\\n' * 200 + b'quit\\r\\n')
client.sock.suppress_ragged_eofs = False
assert client.sock.makefile('rb').read() == (b'VALUE 70001 0 70001\\r\\n%s\\r\\nEND\\r\\n' % items['70001']) * 200";
    let mut python = Command::new("/usr/bin/python3");
    python.current_dir(python_source("pymemcache", "4.0.0")).args(["-c", program]);
    Process::run(python.arg(server.port.to_string()).arg(server.daemon.path("ca.crt"))).success();
}

#[test]
fn keys_and_certificates_may_come_in_any_usual_form() {
    let mut server = Secured::new();
    let files = &server.certificates;
    files.self_sign("rsa", "-newkey rsa:2048 -CA ca.crt -CAkey ca.key");
    files.self_sign("ed", "-newkey ed25519 -CA ca.crt -CAkey ca.key");
    files.issue("far", "ed");
    files.run(
        "openssl rsa -in rsa.key -traditional -out old.key
         openssl ec -in server.key -outform der -out der.key
         cat far.key far.crt ed.crt > together
         { printf '\\357\\273\\277'; cat server.crt server.key | sed 's/^/  /; s/$/ \\r/'; } > pasted",
    );
    for options in [
        "ssl_chain_cert=@/rsa.crt,ssl_key=@/old.key",
        "ssl_chain_cert=@/ed.crt,ssl_key=@/ed.key",
        "ssl_chain_cert=@/server.crt,ssl_key=@/der.key,ssl_keyformat=2",
        "ssl_chain_cert=@/together",
        "ssl_chain_cert=@/pasted",
    ] {
        server.restart(&format!("-Z -o {options}"));
        assert!(server.admits(""), "{options}");
    }
}

#[test]
fn a_client_needs_a_good_certificate_where_that_is_asked_for() {
    let (mut server, [basic, mutual]) = (Secured::new(), [free_port(), free_port()]);
    let files = &server.certificates;
    files.self_sign("trusted", EC_KEY);
    files.self_sign("stranger", EC_KEY);
    files.issue("foreign", "stranger");
    files.self_sign_expired("late", "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE");
    files.self_sign_expired("once-trusted", "");
    files.run("cat ca.crt trusted.crt once-trusted.crt > authorities");
    let listen = format!("-l 127.0.0.1,btls:127.0.0.1:{basic},mtls:127.0.0.1:{mutual}");
    for mode in 0..=3 {
        server
            .restart(&format!("TLS {listen} -o ssl_ca_cert=@/authorities,ssl_verify_mode={mode}"));
        assert_eq!(server.admits(""), mode < 2);
        assert_eq!(server.admits(&showing("foreign")), mode == 0);
        assert!(server.admits(&showing("client")));
        assert_eq!([basic, mutual].map(|port| server.certificates.admits(port, "")), [true, false]);
    }
    for version in ["-tls1_2", "-tls1_3"] {
        for name in ["client", "trusted", "stranger", "foreign", "late", "once-trusted"] {
            let is_admitted = server.admits(&format!("{version} {}", showing(name)));
            assert_eq!(is_admitted, matches!(name, "client" | "trusted"), "{name} {version}");
        }
    }
}

#[test]
fn sessions_are_resumed_only_on_request_and_under_their_own_rules() {
    let (mut server, mutual) = (Secured::new(), free_port());
    server.restart("TLS");
    assert!(server.admits("-tls1_2 -sess_out session") && server.admits("-sess_out session"));
    assert!(!server.daemon.path("session").exists());
    let listen = format!("-l 127.0.0.1,mtls:127.0.0.1:{mutual}");
    server.restart(&format!("TLS {listen} -o ssl_session_cache,ssl_ca_cert=@/ca.crt"));
    assert!(server.admits("-tls1_2 -sess_out session"));
    let resume =
        format!("openssl s_client -tls1_2 -sess_in session -connect 127.0.0.1:{}", server.port);
    assert_mentions(server.certificates.run(&resume), &["Reused"]);
    assert!(!server.certificates.admits(mutual, "-tls1_2 -sess_in session"));
}

/// Shell commands that spoil `server.crt` or `server.key`, and what the error then says.
const BAD_FILES: [(&str, &str); 9] = [
    ("rm server.crt", "No such file"),
    (": > server.crt", "no line -----BEGIN CERTIFICATE"),
    ("head -c 300 ca.crt >> server.crt", "cut short"),
    ("sed -i 3d server.crt", "certificate 1 is damaged"),
    ("cp client.crt server.crt", "is not that of the first certificate"),
    ("cp server.crt server.key", "no line -----BEGIN PRIVATE KEY"),
    ("sed -i '2s/./!/' server.key", "not base64"),
    ("openssl pkey -in good.key -aes128 -passout pass:x -out server.key", "encrypted"),
    ("rm server.key; mkfifo server.key", "not a regular file"),
];

#[test]
fn a_bad_file_stops_a_start_and_leaves_a_running_server_its_certificates() {
    let server = Secured::start("TLS");
    let (daemon, files, mut old) = (&server.daemon, &server.certificates, server.connect(""));
    let key = files.run("cp server.crt good.crt; cp server.key good.key; sed -n 3p good.key");
    for (spoil, cause) in BAD_FILES {
        files.run(&format!(
            "rm -f server.*; cp good.crt server.crt; cp good.key server.key; {spoil}"
        ));
        let reply = old.ask("refresh_certs");
        assert_mentions(&reply, &["SERVER_ERROR the old certificates stay", "/server.", cause]);
        assert!(!reply.contains(key.trim()));
        assert_mentions(daemon.kvctl("config reload").failure(2), &[cause]);
        assert_mentions(Process::run(daemon.command().arg("--check")).failure(1), &[cause]);
        assert_mentions(daemon.refusal(), &[cause]);
        assert!(server.admits(""));
    }
}

#[test]
fn new_certificates_come_in_and_nobody_is_dropped() {
    let mut server = Secured::start("TLS");
    let mut old = server.connect("");
    assert_eq!(old.ask("mn"), "MN");
    for way in ["refresh_certs", "reload", "signal"] {
        server.certificates.self_sign("ca", EC_KEY);
        server.certificates.issue("server", "ca");
        assert!(!server.admits(""));
        match way {
            "refresh_certs" => assert_eq!(old.ask(way), "OK"),
            "reload" => assert_eq!(server.daemon.kvctl("config reload").success(), ""),
            _ => {
                server.daemon.process().signal(Signal::SIGHUP);
                wait_until("it has reloaded", || server.daemon.log().contains("reloaded"));
            }
        }
        assert!(server.admits(""), "{way}");
        assert_eq!(old.ask("mn"), "MN");
    }
}
