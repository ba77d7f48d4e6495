use std::fs;
use std::path::Path;
use std::process::Command;

use kv_tests::c::ROOT;
use kv_tests::{Daemon, Process, assert_mentions, program};

/// Installs what the tests were built with.
fn install(settings: &[String]) {
    let mut make = Command::new("make");
    make.current_dir(ROOT).args([
        "install",
        "CARGO=none",
        &format!("OUT={}", program("").display()),
    ]);
    Process::run(make.args(settings)).success();
}

fn sh(command: &mut Command, folder: &Path, script: &str) -> String {
    Process::run(command.current_dir(folder).args(["-ec", script])).success()
}

#[test]
fn what_is_installed_works_outside_the_checkout() {
    let prefix = tempfile::tempdir().unwrap();
    let (prefix, mut daemon) = (prefix.path(), Daemon::new(""));
    install(&[format!("PREFIX={}", prefix.display())]);
    let mut bookkeeper = daemon.command_for(prefix.join("bin/kv-bookkeeper"));
    bookkeeper.arg("-s").arg(daemon.socket());
    daemon.launch(bookkeeper);
    daemon.await_ready();
    fs::copy(format!("{ROOT}/capi/examples/hello.c"), prefix.join("hello.c")).unwrap();
    let script =
        "cc hello.c $(PKG_CONFIG_PATH=lib/pkgconfig pkg-config --cflags --libs libkv) -o hello
        LD_LIBRARY_PATH=lib ./hello
        bin/kvctl run --explain -- memccat --servers=$KV_DIR/../socket greeting 2>&1
        bash -n share/bash-completion/completions/kvctl*
        cat share/man/man1/kv-bookkeeper.1 share/man/man1/kvctl-import.1";
    let output = sh(&mut daemon.command_for("sh"), prefix, script);
    assert_mentions(output, &["hello again", ": direct, ", r"memory\-limit", r"from\-memcached"]);

    let mut verify = Command::new("sh");
    verify.env("MANPATH", prefix.join("share/man"));
    assert_eq!(
        sh(&mut verify, prefix, "systemd-analyze verify --man=no lib/systemd/system/* 2>&1"),
        ""
    );
}

#[test]
fn destdir_holds_everything_and_no_library_or_config_is_replaced() {
    let stage = tempfile::tempdir().unwrap();
    let (stage, config) = (stage.path(), stage.path().join("etc/libkv/libkv.toml"));
    fs::create_dir_all(config.parent().unwrap()).and(fs::write(&config, "# mine")).unwrap();
    install(&["PREFIX=/usr".into(), format!("DESTDIR={}", stage.display())]);
    assert_eq!(fs::read_to_string(config).unwrap(), "# mine");
    let found = sh(&mut Command::new("sh"), stage, "find . -name 'libmemcached*'");
    assert_eq!(found, "./usr/lib/libkv/compat/libmemcached.so.11\n");
    let unit =
        fs::read_to_string(stage.join("usr/lib/systemd/system/kv-bookkeeper.service")).unwrap();
    let start = "ExecStart=/usr/bin/kv-bookkeeper --config /etc/libkv/libkv.toml";
    assert_mentions(unit, &[start, "EnvironmentFile=-/etc/libkv/s3.env"]);
}
