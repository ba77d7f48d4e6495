//! Other libmemcacheds than the system's usual one: private copies, older versions and unknown ones.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use kv_tests::c::{ROOT, compile, drop_in_folder};
use kv_tests::{Daemon, Output, Process, assert_mentions};

use crate::routing::{explained, shell};
use crate::{SYSTEM_LIBRARY, build_dir, compile_library, kvctl_run};

const STORE_100_KB: &str = "import pylibmc, sys
assert pylibmc.libmemcached_version.startswith('1.0.')
cache = pylibmc.Client([sys.argv[1]]).clone()
assert cache.set('key', 'v' * 100000) and cache.get_multi(['key', 'absent']) == {'key': 'v' * 100000}
assert cache.get_stats()[0][1]['curr_items'] == b'1'";

fn pips_pylibmc() -> PathBuf {
    let mut fetch = Command::new(format!("{ROOT}/tests/fetch-wheel"));
    Process::run(fetch.args(["pylibmc", "1.6.3"])).success().trim().into()
}

/// The wheel's libmemcached, of version 1.0.16.
fn old_library() -> PathBuf {
    let files = fs::read_dir(pips_pylibmc().join("pylibmc.libs")).unwrap().map(Result::unwrap);
    let mut libraries =
        files.filter(|file| file.file_name().to_string_lossy().contains("memcached"));
    libraries.next().unwrap().path()
}

/// Python is a grandchild, ignores the environment's settings for it, and finds the wheel late.
fn store_with_the_wheel(daemon: &Daemon, command: &mut Command) -> Output {
    let program = format!("import sys; sys.path.insert(0, {:?})\n{STORE_100_KB}", pips_pylibmc());
    command.args(["sh", "-c", "\"$@\"; exit", "sh", "/usr/bin/python3", "-I", "-c", &program]);
    Process::run(command.arg(daemon.socket()))
}

fn has_used_the_socket(daemon: &Daemon) -> bool {
    daemon.wire().stat("", "bytes_read").parse::<u64>().unwrap() > 100_000
}

#[test]
fn pips_pylibmc_is_direct_unless_that_is_off() {
    let daemon = Daemon::serving("-m8");
    let mut by_hand = daemon.command_for("env");
    by_hand.env("LD_PRELOAD", drop_in_folder().join("libkv-preload.so"));
    for mut command in [kvctl_run(&daemon, ""), kvctl_run(&daemon, "--direct require"), by_hand] {
        let output = store_with_the_wheel(&daemon, &mut command);
        assert_eq!((output.code, output.stderr.as_str()), (Some(0), ""));
        assert!(!has_used_the_socket(&daemon));
    }
    store_with_the_wheel(&daemon, &mut kvctl_run(&daemon, "--direct off")).success();
    assert!(has_used_the_socket(&daemon));
}

#[test]
fn without_the_systems_library_pips_pylibmc_is_told_and_keeps_its_own() {
    let daemon = Daemon::serving("-m8");
    let run = |flags| {
        store_with_the_wheel(&daemon, kvctl_run(&daemon, flags).env("KV_LIBMEMCACHED", "/absent"))
    };
    assert_mentions(run("--direct require").failure(1), &["install it", "ImportError"]);
    assert!(!has_used_the_socket(&daemon));
    let output = run("");
    assert_mentions(&output.stderr, &["install it", "it uses the socket"]);
    output.success();
}

#[test]
fn a_copy_that_passes_the_drop_in_by_is_reported() {
    let (daemon, dir) = (Daemon::new(""), build_dir());
    let folder = SYSTEM_LIBRARY.rsplit_once('/').unwrap().0;
    let flags = format!("-lmemcached -Wl,--disable-new-dtags,-rpath,{folder}");
    let with_rpath = compile("tests/programs/shell.c", &flags, dir.path());
    let load_late = format!("import ctypes; ctypes.CDLL({SYSTEM_LIBRARY:?})");
    for (flags, command, code) in [
        ("", vec![with_rpath.to_str().unwrap()], 0),
        ("--direct require", vec![with_rpath.to_str().unwrap()], 127),
        ("--direct strict", vec!["env", "-u", "LD_LIBRARY_PATH", "memcerror", "0"], 127),
        ("--direct require", vec!["/usr/bin/python3", "-c", &load_late], 0),
    ] {
        let complaint = Process::run(kvctl_run(&daemon, flags).args(command)).failure(code);
        assert_mentions(&complaint, &["libmemcached.so.11 is loaded in place of the drop-in"]);
        assert_eq!(complaint.lines().count(), 1);
    }
}

#[test]
fn under_kvctl_run_dlopen_still_searches_its_callers_runpath() {
    let (daemon, dir) = (Daemon::new(""), build_dir());
    compile_library("", &dir.path().join("libbeside.so"), &[]);
    let module = dir.path().join("module.so");
    let source =
        "#include <dlfcn.h>\nint finds(void) { return !!dlopen(\"libbeside.so\", RTLD_NOW); }";
    compile_library(source, &module, &["-Wl,-rpath,$ORIGIN".as_ref()]);
    let program = format!("import ctypes; assert ctypes.CDLL({module:?}).finds()");
    Process::run(kvctl_run(&daemon, "").args(["/usr/bin/python3", "-c", &program])).success();
}

/// Version 1.0.18 has the layout of 1.1, and no cipher that we can call.
#[test]
fn a_library_without_a_cipher_is_direct_but_for_encoding_keys() {
    let (daemon, dir) = (Daemon::serving("-m8"), build_dir());
    // Under its usual soname, the loader would take the drop-in for the system's library.
    let (renamed, library) = (dir.path().join("renamed.so"), dir.path().join("no-cipher.so"));
    let mut patch = Command::new("patchelf");
    patch.arg("--set-soname").arg(&renamed).arg("--output").arg(&renamed);
    Process::run(patch.arg(SYSTEM_LIBRARY)).success();
    let hide_cipher = "-Wl,--no-as-needed,--defsym=hashkit_encrypt=0";
    compile_library("", &library, &[hide_cipher.as_ref(), &renamed]);
    let settings = [("KV_LIBMEMCACHED", library.to_str().unwrap()), ("KV_DIRECT", "require")];
    let mut shell = shell(&daemon, &settings);
    shell.order(&format!("server {}; set key value; encrypt secret", daemon.socket().display()));
    assert_mentions(explained(&daemon), &[": direct"]);
    assert_mentions(shell.ask("set key other"), &["CONNECTION FAILURE", "an encoding key"]);
}

#[test]
fn an_unknown_version_is_reported_and_never_used_under_require() {
    let (daemon, old) = (Daemon::serving("-m8"), old_library());
    let folders = format!("{}:{}", drop_in_folder().display(), old.parent().unwrap().display());
    let start = |mode| {
        let library = ("KV_LIBMEMCACHED", old.to_str().unwrap());
        let mut shell =
            shell(&daemon, &[library, ("LD_LIBRARY_PATH", &folders), ("KV_DIRECT", mode)]);
        shell.order(&format!("server {}", daemon.socket().display()));
        shell
    };
    start("prefer").order("set key value");
    assert_mentions(explained(&daemon), &["does not know", "use the socket", "install version"]);
    let mut insistent = start("require");
    for call in ["get key", "set key other", "get-all 3", "flush"] {
        assert_mentions(insistent.ask(call), &["CONNECTION FAILURE"]);
    }
    assert_mentions(explained(&daemon), &["does not know", "data calls fail"]);
    assert_eq!(daemon.attach().get("key").unwrap().unwrap().value, b"value");
}

#[test]
fn a_report_that_cannot_be_written_raises_no_signal() {
    let (daemon, (reader, closed_pipe)) = (Daemon::new(""), std::io::pipe().unwrap());
    drop(reader);
    let mut command = kvctl_run(&daemon, "");
    command.args(["env", "-u", "LD_LIBRARY_PATH", "memcerror", "0"]).stdout(Stdio::null());
    assert!(Process::spawn(command.stderr(closed_pipe)).wait().success());
}
