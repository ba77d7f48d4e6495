//! The drop-in with the system's libsasl2, with another, and with none, and beside a server that
//! wants passwords.

use std::fs;
use std::path::Path;
use std::process::Command;

use kv_tests::c::drop_in_folder;
use kv_tests::tls::Secured;
use kv_tests::wire::{await_port, free_port};
use kv_tests::{Daemon, Process, assert_mentions};

use crate::{SYSTEM_LIBRARY, build_dir, compile_library, with_drop_in};

/// Builds a libsasl2 that prints its name when it is set up, and can do nothing else.
fn fake_sasl(path: &Path) {
    let name = path.file_name().unwrap().display();
    let source = format!("int sasl_client_init(void *_) {{ return puts(\"{name}\") < 0; }}");
    compile_library(&source, path, &[]);
}

fn python(daemon: &Daemon, program: &str) -> Command {
    let mut command = with_drop_in(daemon, "/usr/bin/python3");
    command.args(["-c", &format!("import ctypes, os, sys\n{program}")]);
    command
}

#[test]
fn pylibmc_authenticates_through_the_systems_library() {
    let (daemon, port) = (Daemon::new(""), free_port());
    let (users, config) = (daemon.path("users"), daemon.path("memcached.conf"));
    fs::write(config, format!("mech_list: plain\nsasldb_path: {}\n", users.display())).unwrap();
    let mut add_user = Command::new("/usr/sbin/saslpasswd2");
    add_user.args(["-p", "-c", "-a", "memcached", "-f"]).arg(&users).arg("user");
    Process::run_with(&mut add_user, b"right").success();
    let mut memcached = Command::new("memcached");
    memcached.args(["-u", "root", "-S", "-l", "127.0.0.1", "-p", &port.to_string()]);
    let _server = Process::spawn(memcached.env("SASL_CONF_PATH", daemon.path("")));
    await_port(port);
    let program = "import pylibmc
print(pylibmc.Client([sys.argv[1]], binary=True, username='user', password=sys.argv[2]).set('k', 1))";
    let run = |password: &str| {
        Process::run(python(&daemon, program).args([&format!("127.0.0.1:{port}"), password]))
    };
    assert_eq!(run("right").success(), "True\n");
    assert_mentions(run("wrong").failure(1), &["AUTHENTICATION FAILURE"]);
}

#[test]
fn pylibmc_works_with_another_libsasl2_or_none() {
    let (daemon, dir) = (Daemon::serving("-m8"), build_dir());
    let (other, library) = (dir.path().join("libsasl2.so.3"), dir.path().join("libmemcached.so"));
    fake_sasl(&other);
    let none = dir.path().join("empty.so");
    compile_library("", &none, &[]);
    // A libmemcached without SASL imports none of its functions, so give ours harmless ones.
    let mut bytes = fs::read(SYSTEM_LIBRARY).unwrap();
    for at in 0..bytes.len() {
        if bytes[at..].starts_with(b"\0sasl_") {
            bytes[at + 1..][..6].copy_from_slice(b"abort\0");
        }
    }
    let program = "import pylibmc
assert pylibmc.Client([sys.argv[1]]).set('key', 'value')
assert 'libsasl2.so.2' not in open('/proc/self/maps').read()";
    for (needs, output) in [(other, "libsasl2.so.3\n"), (none, "")] {
        fs::write(&library, &bytes).unwrap();
        let mut patch = Command::new("patchelf");
        patch.args(["--clear-symbol-version", "abort", "--replace-needed", "libsasl2.so.2"]);
        Process::run(patch.arg(needs).arg(&library)).success();
        let mut python = python(&daemon, program);
        python.arg(daemon.socket()).env("KV_LIBMEMCACHED", &library).env("KV_DIRECT", "require");
        assert_eq!(Process::run(&mut python).success(), output);
    }
}

#[test]
fn a_module_with_a_libsasl2_of_its_own_still_reaches_it() {
    let (daemon, dir) = (Daemon::new(""), build_dir());
    let (private, module) = (dir.path().join("libsasl2-private.so"), dir.path().join("module.so"));
    fake_sasl(&private);
    let source = "int sasl_client_init(void *); int start(void) { return !sasl_client_init(0); }";
    compile_library(source, &module, &[&private]);
    let program =
        "ctypes.CDLL(sys.argv[1], os.RTLD_GLOBAL); assert ctypes.CDLL(sys.argv[2]).start()";
    let mut python = python(&daemon, program);
    python.arg(drop_in_folder().join("libmemcached.so.11")).arg(module);
    assert_eq!(Process::run(&mut python).success(), "libsasl2-private.so\n");
}

#[test]
fn tls_and_passwords_neither_hide_the_heap_nor_open_it() {
    let mut server = Secured::new();
    let program = "import pylibmc
os.setuid(int(sys.argv[1]))
for address in sys.argv[2:]:
    for binary in False, True:
        client = pylibmc.Client([address], binary=binary)
        try:
            print(client.set('k', 1) and client.get_multi(['k', 'absent']) == {'k': 1})
        except pylibmc.Error:
            print(False)";
    let uid = nix::unistd::geteuid();
    for flags in ["TLS -o ssl_ca_cert=@/ca.crt,ssl_verify_mode=2", "-Y @/users", "TLS -SY @/users"]
    {
        server.restart(flags);
        let mut addresses = vec![format!("127.0.0.1:{}", server.port)];
        if flags.contains("users") {
            addresses.push(server.daemon.socket().display().to_string());
        }
        let run = |uid: u32| {
            let mut python = python(&server.daemon, program);
            Process::run(python.arg(uid.to_string()).args(&addresses)).success()
        };
        assert_eq!(run(uid.as_raw()), "True\n".repeat(2 * addresses.len()), "{flags}");
        if uid.is_root() {
            assert_eq!(run(65534), "False\n".repeat(2 * addresses.len()), "{flags}");
        } else {
            kv_tests::skip("its other user needs root");
        }
    }
}
