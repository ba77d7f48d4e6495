//! One C program, run with the system's library and the real memcached, and with ours.
//! `KV_TEST_SEED` and `KV_TEST_CALLS` set the seed and the length.

use std::path::Path;
use std::process::Command;

use kv_tests::c::{compile, drop_in_folder};
use kv_tests::wire::Memcached;
use kv_tests::{Daemon, Process, setting};

use crate::{SYSTEM_LIBRARY, build_dir, with_drop_in};

const FLAGS: &str = "-I 8k -o slab_chunk_max=4096";

fn compare(is_mixed: bool, preload: &str) {
    let (dir, seed, calls) =
        (build_dir(), setting("KV_TEST_SEED", 1), setting("KV_TEST_CALLS", 10_000));
    let trace = compile("tests/programs/trace.c", "-lmemcached -lmemcachedutil", dir.path());
    let (daemon, real, other) = (
        Daemon::serving(&format!("-m8 {FLAGS}")),
        Memcached::start(FLAGS),
        Memcached::start(FLAGS),
    );
    for protocol in ["text", "binary"] {
        let run = |mut command: Command, first: &Path| {
            command.args([&seed.to_string(), &calls.to_string(), protocol]).arg(first);
            Process::run(command.args(is_mixed.then(|| other.socket())).env("LD_PRELOAD", preload))
                .success()
        };
        let (ours, theirs) = (
            run(with_drop_in(&daemon, &trace), &daemon.socket()),
            run(Command::new(&trace), &real.socket()),
        );
        let mut settings = "";
        for (number, (ours, theirs)) in ours.lines().zip(theirs.lines()).enumerate() {
            settings = if ours.starts_with("settings") { ours } else { settings };
            assert_eq!(ours, theirs, "seed {seed}, {protocol}, {settings}, line {number}");
        }
        assert!(ours == theirs && ours.lines().count() as u64 > calls);
    }
    // Only the question of who the server is has crossed the socket.
    let bytes_read: u64 = daemon.wire().stat("", "bytes_read").parse().unwrap();
    assert!(bytes_read < 200 && daemon.stat("cmd_set") > calls / 10, "{bytes_read}");
}

#[test]
fn with_one_server() {
    compare(false, "");
}

#[test]
fn with_a_mixed_list() {
    compare(true, "");
}

#[test]
fn with_another_malloc() {
    compare(true, "libjemalloc.so.2");
}

/// The program asserts what it expects, and the system's library shows that it expects the right thing.
#[test]
fn results_can_be_fetched_in_any_order_of_calls() {
    let (dir, real) = (build_dir(), [(); 2].map(|()| Memcached::start("")));
    let daemons = [(); 2].map(|()| Daemon::serving("-m64"));
    let program = compile("tests/programs/fetching.c", "-lmemcached", dir.path());
    let theirs = Process::run(Command::new(program).args(real.iter().map(Memcached::socket)));
    assert_eq!(theirs.success(), "ok\n");
    for flags in ["-lmemcached", "-DDIRECT -lmemcached"] {
        let program = compile("tests/programs/fetching.c", flags, dir.path());
        let mut ours = with_drop_in(&daemons[0], program);
        ours.env("KV_DIRECT", "require").args(daemons.iter().map(Daemon::socket));
        assert_eq!(Process::run(&mut ours).success(), "ok\n", "{flags}");
    }
}

#[test]
fn it_exports_what_the_systems_library_does() {
    let exports = |library: &Path| {
        let list =
            Process::run(Command::new("nm").args(["-D", "--defined-only", "-j"]).arg(library))
                .success();
        let ours_alone = ["libkv_dropin", "sasl_client_init", "sasl_done"];
        list.lines().filter(|name| !ours_alone.contains(name)).map(String::from).collect::<Vec<_>>()
    };
    let ours = exports(&drop_in_folder().join("libmemcached.so.11"));
    assert_eq!((ours.len(), ours), (138, exports(SYSTEM_LIBRARY.as_ref())));
}
