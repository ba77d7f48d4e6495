//! `libkv.a`, as `make` leaves it.

use std::path::Path;
use std::process::Command;

use kv_tests::c::{ROOT, compile};
use kv_tests::{Daemon, Process, assert_mentions, program};

use crate::build_dir;

const OTHER_LIBRARY: &str = r#"
#[no_mangle]
pub extern "C" fn other_catches_its_panic() -> bool {
    std::panic::catch_unwind(|| panic!("the other library's panic")).is_err()
}"#;

fn seal(input: &Path, output: &Path) -> Command {
    let mut command = Command::new(format!("{ROOT}/scripts/seal-archive"));
    command.args([input, output]);
    command
}

pub fn sealed_archive(folder: &Path) -> String {
    let archive = folder.join("libkv.a");
    Process::run(&mut seal(&program("libkv.a"), &archive)).success();
    archive.display().to_string()
}

#[test]
fn it_links_beside_another_rust_library_and_each_catches_its_own_panic() {
    let (daemon, dir) = (Daemon::start("-m8"), build_dir());
    let ours = sealed_archive(dir.path());
    // `make install` seals what `make` has sealed already.
    Process::run(&mut seal(ours.as_ref(), ours.as_ref())).success();
    let globals = Process::run(Command::new("nm").args(["-gj", "--defined-only", &ours])).success();
    assert!(globals.lines().all(|name| name.starts_with("kv_")), "{globals}");

    // With LTO, as in a release build, a library has its own copy of Rust's runtime in one object.
    let other = dir.path().join("libother.a").display().to_string();
    let mut rustc = Command::new("rustc");
    rustc.args(["-", "--crate-type=staticlib", "-Clto", "-o", &other]);
    Process::run_with(&mut rustc, OTHER_LIBRARY.as_bytes()).success();
    for libraries in [
        format!("{ours} {other}"),
        format!("{other} {ours} -fuse-ld=bfd -Wl,--gc-sections"),
        format!("-Wl,--whole-archive {ours} {other} -Wl,--no-whole-archive -no-pie"),
    ] {
        let flags = format!("{libraries} -lpthread -ldl -lm");
        let program = compile("tests/programs/two_runtimes.c", &flags, dir.path());
        let output = Process::run(&mut daemon.command_for(program));
        assert_mentions(&output.stderr, &["the other library's panic"]);
        assert_eq!(output.stderr.matches("panicked").count(), 2, "{}", output.stderr);
        output.success();
    }
}

#[test]
fn it_calls_the_programs_memcpy_only_through_a_jump_that_it_can_redirect() {
    let dir = build_dir();
    let archive = sealed_archive(dir.path());
    let relocations = Process::run(Command::new("objdump").args(["-r", &archive])).success();
    for name in ["memcpy", "memmove", "memset", "memcmp", "bcmp"] {
        let names_it = |line: &&str| line.split([' ', '-', '+']).any(|word| word == name);
        assert_eq!(relocations.lines().filter(names_it).count(), 1, "{name}");
    }
}

#[test]
fn sealing_uses_the_tools_that_it_is_given() {
    let output = build_dir().path().join("libkv.a");
    for tool in ["AR", "LD", "NM", "OBJCOPY"] {
        let result = Process::run(seal(&program("libkv.a"), &output).env(tool, "no-such-tool"));
        assert!(result.code != Some(0) && result.stderr.contains("no-such-tool"), "{tool}");
    }
}
