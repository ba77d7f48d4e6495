//! `--backup s3://`, with real bookkeepers. A new `Daemon` stands for a new machine.

use std::fs;
use std::process::Command;
use std::sync::{Arc, RwLock};
use std::thread;
use std::time::Duration;

use kv_tests::{Daemon, Process, assert_mentions, pattern, wait_until};
use libkv_client::{Client, Item};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::prefix::{Prefix, assert_no_secrets, variables};
use crate::proxy::Fate;
use crate::server::{KEY, SECRET, Server};

struct Machine {
    daemon: Daemon,
    port: u16,
    has_folder: bool,
}

impl Machine {
    /// Goes through the proxy, and is not started yet.
    fn new(prefix: &Prefix, has_folder: bool) -> Self {
        let mut daemon =
            Daemon::new(&format!("-m16 -vv --backup-ratio 1.5 --backup {}", prefix.url()));
        if has_folder {
            daemon.flags += &format!(" --backup {}", daemon.path("backup").display());
        }
        Self { daemon, port: prefix.proxy.port, has_folder }
    }

    #[track_caller]
    fn started(prefix: &Prefix, has_folder: bool) -> Self {
        let mut machine = Self::new(prefix, has_folder);
        machine.start();
        machine
    }

    /// Whatever AWS variables the tests were run with stay out.
    fn command(&self) -> Command {
        let mut command = self.daemon.command();
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("AWS_")) {
            command.env_remove(name);
        }
        command.envs(variables(self.port));
        command
    }

    #[track_caller]
    fn start(&mut self) {
        self.daemon.launch(self.command());
        self.daemon.await_ready();
    }

    #[track_caller]
    fn refusal(&self, flags: &[&str]) -> String {
        let refusal = Process::run(self.command().args(flags)).failure(1);
        assert_no_secrets(&refusal);
        refusal
    }

    /// Of the replica in S3.
    fn status(&self) -> Value {
        thread::sleep(Duration::from_millis(50));
        let all: Vec<Value> =
            serde_json::from_str(&self.daemon.kvctl("backup status --json").stdout).unwrap();
        all.into_iter().find(|it| it["location"].as_str().unwrap().starts_with("s3:")).unwrap()
    }

    #[track_caller]
    fn await_failure(&self, cause: &str) {
        wait_until(cause, || self.status()["cause"].as_str().is_some_and(|it| it.contains(cause)));
    }

    #[track_caller]
    fn await_lag(&self, millis: u64) {
        wait_until("the lag is reported", || {
            self.status()["lag_ms"].as_u64() > Some(millis)
                && self.daemon.stat("backup_lag_ms") > millis
        });
    }

    #[track_caller]
    fn await_caught_up(&self) {
        let client = self.daemon.attach();
        wait_until("it has caught up", || {
            let (is_synced, status) = (client.sync().is_ok(), self.status());
            let works = ["in-step", "following"].contains(&status["state"].as_str().unwrap());
            is_synced && works && status["lag_ms"] == 0 && self.daemon.stat("backup_lag_ms") == 0
        });
    }

    /// More than the journal holds, so a backup that held writers back would make this fail.
    fn write(&self, round: u64) {
        let client = self.daemon.attach();
        for number in 0..100_000 {
            client.set(format!("key:{}", number % 2000), pattern(round + number, 50)).unwrap();
        }
        client.set(format!("round:{round}"), pattern(round, 300_000)).unwrap();
        client.delete(format!("key:{round}")).unwrap();
        if self.has_folder {
            client.sync().unwrap();
        }
    }

    /// Stops it, and restores its items elsewhere from the URL alone.
    #[track_caller]
    fn assert_restorable(mut self, prefix: &Prefix) {
        let before = items(&self.daemon.attach());
        self.daemon.terminate();
        assert_no_secrets(&self.daemon.log());
        let successor = Self::started(prefix, false);
        assert!(!before.is_empty() && items(&successor.daemon.attach()) == before);
    }
}

fn items(client: &Client) -> Vec<(Vec<u8>, Item)> {
    let mut keys: Vec<_> = client.keys().map(|entry| entry.unwrap().0).collect();
    keys.sort();
    keys.into_iter().map(|key| (key.clone(), client.get(key).unwrap().unwrap())).collect()
}

/// Runs the test with S3 alone, and at the same time with S3 beside a folder.
fn in_both_ways(test: fn(&Prefix, Machine)) {
    let prefixes = [(new_prefix!(), false), (new_prefix!(), true)];
    thread::scope(|scope| {
        for (prefix, has_folder) in &prefixes {
            scope.spawn(move || test(prefix, Machine::started(prefix, *has_folder)));
        }
    });
}

#[test]
fn a_new_machine_restores_from_the_url_alone_after_a_kill() {
    in_both_ways(|prefix, mut machine| {
        let client = machine.daemon.attach();
        // Enough for the log to be cleaned.
        for number in 0..26 {
            (0..10).for_each(|it| {
                client.set(format!("large:{it}"), pattern(number, 100_000)).unwrap()
            });
            client.sync().unwrap();
        }
        machine.write(1);
        machine.await_caught_up();
        assert_eq!(prefix.parts_of("000000000001.seg"), [""; 0]);
        let before = items(&client);
        machine.daemon.kill();
        let mut successor = Machine::new(prefix, !machine.has_folder);
        successor.daemon.flags = successor.daemon.flags.replace("-m16", "");
        successor.start();
        assert!(items(&successor.daemon.attach()) == before);
        successor.write(2);
        successor.assert_restorable(prefix);
    });
}

#[test]
fn writes_go_on_while_the_server_refuses_hangs_or_is_slow() {
    in_both_ways(|prefix, machine| {
        machine.await_caught_up();
        prefix.proxy.set(|_| Fate::Refuse(403, "AccessDenied"));
        machine.write(1);
        machine.await_failure("403 AccessDenied");
        machine.await_lag(1200);
        machine.write(2);
        let doctor = machine.daemon.kvctl("doctor").stdout;
        assert_mentions(&doctor, &[&prefix.url(), "AccessDenied"]);
        assert_mentions(machine.daemon.log(), &[&prefix.url(), "AccessDenied"]);
        assert_no_secrets(&doctor);
        prefix.proxy.mend();
        machine.await_caught_up();

        let gate = Arc::new(RwLock::new(()));
        let (shut, its_gate) = (gate.write().unwrap(), gate.clone());
        prefix.proxy.set(move |_| {
            drop(its_gate.read());
            thread::sleep(Duration::from_millis(100));
            Fate::Pass
        });
        machine.write(3);
        machine.await_lag(1200);
        machine.write(4);
        // So the lag was reported while the request was under way, and not only once it had failed.
        assert_eq!(machine.status()["cause"], Value::Null);
        drop(shut);
        machine.await_caught_up();
        prefix.proxy.mend();
        machine.assert_restorable(prefix);
    });
}

#[test]
fn a_dead_server_holds_up_neither_writes_nor_restarts() {
    let Some(mut server) = Server::own() else { return };
    let mut both = [false, true].map(|has_folder| {
        let prefix = Prefix::on(server.endpoint());
        let mut machine = Machine { port: prefix.server.port, ..Machine::new(&prefix, has_folder) };
        machine.start();
        machine.write(1);
        (prefix, machine)
    });
    both.iter().for_each(|(_, machine)| machine.await_caught_up());
    server.kill();
    for (_, machine) in &mut both {
        machine.write(2);
        machine.await_failure("Connection refused");
        machine.daemon.terminate();
        machine.start();
        machine.write(3);
    }
    both.iter().for_each(|(_, machine)| machine.await_lag(1000));
    let newcomer = Machine { port: server.endpoint().port, ..Machine::new(&both[0].0, false) };
    assert_mentions(newcomer.refusal(&[]), &["Connection refused"]);
    server.revive();
    for (prefix, machine) in both {
        machine.await_caught_up();
        assert!(!machine.daemon.log().contains("BEGINNING"), "the server has lost its objects");
        machine.assert_restorable(&prefix);
    }
}

#[test]
fn a_second_bookkeeper_is_refused_unless_the_first_is_stopped_which_then_damages_nothing() {
    in_both_ways(|prefix, mut first| {
        first.write(1);
        first.await_caught_up();
        let mut second = Machine::new(prefix, first.has_folder);
        assert_mentions(second.refusal(&[]), &[&prefix.url(), "in use"]);

        let before = items(&first.daemon.attach());
        first.daemon.process().stop();
        second.start();
        assert!(items(&second.daemon.attach()) == before);
        second.write(2);
        second.await_caught_up();
        first.daemon.process().signal(Signal::SIGCONT);
        first.write(3);
        first.await_failure("in use");
        second.assert_restorable(prefix);
    });
}

#[test]
fn objects_that_have_been_deleted_are_written_again_or_else_stop_a_restore() {
    in_both_ways(|prefix, mut machine| {
        let delete_segments = || {
            let parts = prefix.objects().into_iter().filter(|name| name.contains(".seg."));
            parts.for_each(|part| drop(prefix.ask("DELETE", &part, b"")));
        };
        machine.write(1);
        machine.daemon.terminate();
        delete_segments();
        assert_mentions(Machine::new(prefix, false).refusal(&[]), &["damaged"]);
        machine.start();
        machine.await_caught_up();
        machine.assert_restorable(prefix);
    });
}

#[test]
fn the_config_file_takes_a_url_and_no_credential_is_shown() {
    let prefix = new_prefix!();
    let mut machine = Machine::new(&prefix, false);
    let config = machine.daemon.path("libkv.toml");
    fs::write(&config, format!("memory-limit = 16\nbackup = [\"{}/\"]\n", prefix.url())).unwrap();
    machine.daemon.flags = format!("-vv --config {}", config.display());
    machine.start();
    machine.write(1);
    let daemon = &machine.daemon;
    let settings = daemon.kvctl("config get").success();
    assert_mentions(&settings, &[&prefix.url()]);
    assert_mentions(daemon.kvctl("config set backup s3://bucket/other").failure(2), &["restart"]);
    // A new heap's backup takes the prefix over from the old one's.
    daemon.kvctl("config set memory-limit 24").success();
    machine.write(2);

    let create = |url: &str| daemon.kvctl(&format!("pool create extra max-memory=8 backup={url}"));
    let refusal = create(&format!("s3://{KEY}:{SECRET}@bucket/extra")).failure(2);
    assert_mentions(&refusal, &["takes no credentials"]);
    assert_mentions(create(&prefix.url()).failure(2), &["in use by pool default"]);
    create(&format!("{}/extra", prefix.url())).success();
    daemon.attach_to("extra").set("key", "value").unwrap();
    daemon.attach_to("extra").sync().unwrap();
    assert_no_secrets(&(settings + &refusal + &daemon.kvctl("stats").success()));
    machine.assert_restorable(&prefix);
}

#[test]
fn a_check_writes_nothing_and_foresees_each_refusal() {
    let prefix = new_prefix!();
    let (mut machine, requests) = (Machine::new(&prefix, false), prefix.proxy.record());
    Process::run(machine.command().arg("--check")).success();
    let methods = Vec::from_iter(requests.lock().unwrap().iter().map(|it| it.method.clone()));
    assert!(!methods.is_empty() && methods.iter().all(|method| method == "GET"));
    machine.start();
    machine.write(1);
    Process::run(machine.command().arg("--check")).success();

    let mut other = Machine::new(&prefix, false);
    assert_mentions(other.refusal(&["--check"]), &["in use"]);
    for (flags, expected) in [
        ("--backup s3://no-such-bucket/x".into(), "NoSuchBucket"),
        ("--backup s3://bucket/x --sync always".into(), "never wait for S3"),
        ("--backup s3:/bucket".into(), "s3://bucket/prefix"),
        (format!("--backup s3://{KEY}:{SECRET}@bucket/x"), "takes no credentials"),
        ("--backup s3://bucket/x --backup s3://bucket/x/".into(), "in use"),
        (format!("--backup {}/new --backup-must-exist", prefix.url()), "holds no backup"),
    ] {
        other.daemon.flags = flags;
        assert_mentions(other.refusal(&["--check"]), &[expected]);
        assert_mentions(other.refusal(&[]), &[expected]);
    }
    other.daemon.flags = format!("--backup {}", prefix.url());
    for flags in [&["--check"][..], &[]] {
        let refusal = Process::run(other.command().args(flags).env_remove("AWS_SECRET_ACCESS_KEY"));
        assert_mentions(refusal.failure(1), &["needs AWS_SECRET_ACCESS_KEY"]);
    }
}
