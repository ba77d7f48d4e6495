use std::fs;

use kv_tests::{Daemon, Process, assert_mentions, needs_root, wait_until};
use nix::sys::signal::Signal;

fn configured(text: &str, flags: &str) -> Daemon {
    let mut daemon = Daemon::new("");
    let (path, socket) = (daemon.path("libkv.toml"), daemon.socket());
    fs::write(&path, text).unwrap();
    daemon.flags = format!("--config {} -s {} {flags}", path.display(), socket.display());
    daemon
}

fn get(daemon: &Daemon, name: &str) -> String {
    daemon.kvctl(&format!("config get {name}")).success().trim().into()
}

#[test]
fn flags_beat_the_file_and_the_listing_is_a_config_file() {
    let mut daemon = configured(
        "\u{feff}memory-limit = \"16MB\"\r\nconn-limit = 5\r\nallow-user = [7001]\r\n",
        "-c 7 -M",
    );
    daemon.revive();
    assert_eq!(
        ["memory-limit", "conn_limit", "disable-evictions"].map(|name| get(&daemon, name)),
        ["16", "7", "true"]
    );
    let listing = daemon.kvctl("config get").success();
    assert_mentions(&listing, &["allow-user = [7001]", "# port is not set"]);
    daemon.terminate();
    fs::write(daemon.path("libkv.toml"), &listing).unwrap();
    daemon.flags = format!("--config {}", daemon.path("libkv.toml").display());
    daemon.revive();
    assert_eq!(daemon.kvctl("config get").success(), listing);
}

#[test]
fn the_listing_has_a_section_for_each_pool() {
    let text = "memory-limit = 32\nprotection = \"require\"\n[pool.filed]\nweight = 3\n";
    let mut daemon = configured(text, "");
    daemon.revive();
    daemon.kvctl("pool create made max-memory=8").success();
    let listing = daemon.kvctl("config get").success();
    assert_mentions(&listing, &["\n[pool.filed]\n", "weight = 3", "\n[pool.made]\n"]);
    assert_eq!(listing.matches("protection = \"require\"").count(), 3);
    assert!(!daemon.kvctl("--pool default config get").success().contains("[pool."));
    daemon.terminate();
    fs::write(daemon.path("libkv.toml"), &listing).unwrap();
    daemon.revive();
    assert_eq!(daemon.kvctl("config get").success(), listing);
}

#[test]
fn a_tilde_is_refused_and_makes_no_folder() {
    let daemon = Daemon::new("");
    let run = |name, arguments: &str, dir| {
        let mut command = daemon.command_for(kv_tests::program(name));
        command.current_dir(daemon.path("")).env("KV_DIR", dir).env("KV_CREATE", "8m");
        Process::run(command.args(arguments.split(' '))).stderr
    };
    for name in ["dir", "backup", "slow-tier", "pidfile", "unix-socket", "auth-file", "ssl-key"] {
        fs::write(daemon.path("file"), format!("\n{name} = \"~/x\"")).unwrap();
        assert_mentions(run("kv-bookkeeper", "--config file", "kv"), &["line 2", "full path"]);
    }
    assert_mentions(run("kv-bookkeeper", "--backup=~/x", "kv"), &["full path"]);
    assert_mentions(run("kv-bookkeeper", "-m8", "~/x"), &["full path"]);
    assert_mentions(run("kvctl", "set key value", "~/x"), &["full path"]);
    assert!(!daemon.path("~").exists());
}

#[test]
fn a_bad_file_stops_the_start_and_check_starts_nothing() {
    assert_mentions(
        configured("\nmemory-limit = 64m\n", "").refusal(),
        &["libkv.toml", "line 2", "\"64m\""],
    );
    assert_mentions(Daemon::new("--config /nonexistent").refusal(), &["cannot read"]);
    assert_mentions(
        configured("memory-limit = 8\nmax-item-size = \"5m\"", "--check").refusal(),
        &["half the heap"],
    );
    let daemon = configured(
        include_str!("../../../bookkeeper/libkv.toml").replace("\"libkv\"", "0").as_str(),
        "--check",
    );
    Process::run(&mut daemon.command()).success();
    assert!(!daemon.dir().exists());
}

#[test]
fn settings_change_under_attached_clients() {
    let daemon = Daemon::serving("-m8");
    let (client, mut wire) = (daemon.attach(), daemon.wire());
    client.set("key", "value").unwrap();
    for change in [
        "memory-limit 32MiB",
        "max-item-size 4m",
        "disable-evictions true",
        "disable-flush-all true",
    ] {
        daemon.kvctl(&format!("config set {change}")).success();
    }
    client.set("large", vec![0; 3 << 20]).unwrap();
    assert_eq!([daemon.stat("limit_maxbytes"), daemon.stat("evictions_enabled")], [32 << 20, 0]);
    wait_until("the workers have seen it", || {
        wire.stat("settings", "flush_enabled") == "no" && wire.ask("flush_all 99") != "OK"
    });
    for (change, complaint) in [
        ("port 11211", "restart"),
        ("memory-limit 8 9", "one value"),
        ("memory-limit 4", "8 MiB"),
        ("max-item-size 17m", "half the heap"),
        ("memry-limit 8", "did you mean \"memory-limit\""),
    ] {
        assert_mentions(daemon.kvctl(&format!("config set {change}")).failure(2), &[complaint]);
    }
    assert_eq!([get(&daemon, "memory-limit"), get(&daemon, "max-item-size")], ["32", "\"4m\""]);
    assert_eq!(client.get("key").unwrap().unwrap().value, b"value");
    assert_mentions(daemon.kvctl("config reload").failure(2), &["--config"]);
}

#[test]
fn a_bad_reload_changes_nothing() {
    let mut daemon = configured("memory-limit = 8\n", "");
    daemon.revive();
    let (path, before) = (daemon.path("libkv.toml"), daemon.kvctl("config get").success());
    for (text, complaint) in [
        ("conn-limit = 3\nverbose = maybe\n", "line 2"),
        ("conn-limit = 3\nmemory-limit = \"1t\"\n", "free"),
    ] {
        fs::write(&path, text).unwrap();
        assert_mentions(daemon.kvctl("config reload").failure(2), &[complaint]);
        daemon.process().signal(Signal::SIGHUP);
        wait_until("it says so", || daemon.log().contains(complaint));
        assert_eq!(daemon.kvctl("config get").success(), before);
    }
    fs::write(&path, "conn-limit = 3\nthreads = 7\n").unwrap();
    daemon.process().signal(Signal::SIGHUP);
    wait_until("it has reloaded", || get(&daemon, "conn-limit") == "3");
    assert_eq!(
        daemon.kvctl("config reload").success(),
        "threads will change at the next restart\n"
    );
}

#[test]
fn only_the_operator_changes_settings_and_access_follows_at_once() {
    needs_root!();
    let daemon = Daemon::start("-m8");
    let as_user = |arguments: &str| {
        Process::run(
            Process::command_as("kvctl", 7001)
                .env("KV_DIR", daemon.dir())
                .args(arguments.split(' ')),
        )
    };
    assert_mentions(as_user("config get").failure(2), &["does not admit"]);
    daemon.kvctl("config set allow-user 7001 7002").success();
    as_user("set key value").success();
    assert_eq!(as_user("config get allow-user").success(), "[7001, 7002]\n");
    assert_mentions(as_user("config set verbose 1").failure(2), &["only root"]);
    daemon.kvctl("config set allow-user").success();
    as_user("get key").failure(2);
}

#[test]
fn an_extended_option_is_a_setting_like_any_other() {
    let daemon = Daemon::serving("-m8 -o modern,idle_timeout=60");
    assert_eq!(get(&daemon, "idle-timeout"), "60");
    daemon.kvctl("config set idle-timeout 0").success();
    assert_eq!(daemon.wire().stat("settings", "idle_timeout"), "0");
}
