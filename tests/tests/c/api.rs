use std::process::Command;

use kv_tests::c::{ROOT, compile, libkv_folder};
use kv_tests::{Daemon, Process, assert_mentions, program};

use crate::archive::sealed_archive;
use crate::build_dir;

fn shared() -> String {
    format!("-L{0} -Wl,-rpath,{0} -lkv", libkv_folder().display())
}

#[test]
fn the_header_is_c99_and_c_plus_plus() {
    for language in [["cc", "-xc", "-std=c99"], ["c++", "-xc++", "-std=c++11"]] {
        let mut command = Command::new(language[0]);
        command.args(&language[1..]).args([
            "-pedantic",
            "-Wall",
            "-Wextra",
            "-Werror",
            "-fsyntax-only",
        ]);
        Process::run(command.arg(format!("{ROOT}/include/kv.h"))).success();
    }
}

#[test]
fn result_codes_are_libmemcacheds() {
    let header = std::fs::read_to_string(format!("{ROOT}/include/kv.h")).unwrap();
    let constants =
        header.lines().filter_map(|line| line.strip_prefix("#define KV_")?.split_once(' '));
    let codes = constants
        .filter(|(name, number)| number.len() < 4 && !name.contains("GATED") && *name != "GUARDED");
    let checks: String = codes
        .map(|(name, number)| format!("_Static_assert(MEMCACHED_{name} == {number});\n"))
        .collect();
    assert!(checks.lines().count() > 10);
    let source = format!("#include <libmemcached/memcached.h>\n{checks}");
    Process::run_with(Command::new("cc").args(["-xc", "-fsyntax-only", "-"]), source.as_bytes())
        .success();
}

#[test]
fn every_call_does_as_the_header_says_in_both_libraries() {
    let dir = build_dir();
    for flags in [shared(), format!("{} -lpthread -ldl -lm", sealed_archive(dir.path()))] {
        let daemon = Daemon::start("-m16");
        Process::run(&mut daemon.command_for(compile("tests/programs/api.c", &flags, dir.path())))
            .success();
        daemon.assert_sound();
    }
}

#[test]
fn the_examples_are_clean_under_valgrind() {
    let (daemon, dir) = (Daemon::start("-m8"), build_dir());
    for (example, output) in [("hello", "hello\nhello again\n"), ("prefork", "4000 requests\n")] {
        let mut valgrind = daemon.command_for("valgrind");
        valgrind.args([
            "-q",
            "--error-exitcode=9",
            "--leak-check=full",
            "--errors-for-leak-kinds=definite",
        ]);
        valgrind.arg(compile(&format!("capi/examples/{example}.c"), &shared(), dir.path()));
        assert_eq!(Process::run(&mut valgrind).success(), output);
    }
}

#[test]
fn it_survives_being_unloaded_and_keeps_its_protection() {
    let (daemon, dir) = (Daemon::start("-m8"), build_dir());
    let mut reload =
        daemon.command_for(compile("tests/programs/reload.c", "-ldl -lpthread", dir.path()));
    let mode = Process::run(reload.arg(program("libkv.so"))).success();
    assert_eq!(mode.trim(), daemon.attach().protection().to_string());
    assert!(daemon.clients().is_empty());
    assert_mentions(
        Process::run(Command::new("readelf").arg("-d").arg(program("libkv.so"))).success(),
        &["[libkv.so.1]"],
    );
}
