//! Each way to list the keys, while the heap is replaced under it.

use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;

use kv_tests::{Daemon, Process, assert_mentions, program, wait_until};
use nix::sys::signal::Signal;

/// With keys this long, a quarter of a listing is more than a pipe or a socket holds. So the
/// lister cannot end before the last resize.
const KEYS: usize = 20_000;
const KEY_BYTES: usize = 200;
/// After how many keys the heap gets which size, in MiB. It starts with 32.
const RESIZES: [(usize, usize); 3] = [(1001, 64), (7003, 16), (13_007, 32)];

fn key(number: usize) -> String {
    format!("{number:0KEY_BYTES$}")
}

fn filled() -> Daemon {
    let daemon = Daemon::serving("-M -m32");
    let client = daemon.attach();
    (0..KEYS).for_each(|number| client.set(key(number), "old").unwrap());
    daemon
}

fn resize(daemon: &Daemon, mib: usize) {
    daemon.kvctl(&format!("config set memory-limit {mib}")).success();
    assert_eq!(daemon.heap().metadata().unwrap().len(), (mib << 20) as u64);
}

fn make_anew(daemon: &Daemon) {
    std::fs::remove_file(daemon.heap()).unwrap();
    wait_until("there is a new heap", || daemon.heap().exists());
    wait_until("it is served", || daemon.wire().list(&format!("get {}", key(0))).is_empty());
}

/// Resizes the heap as the keys come.
#[track_caller]
fn assert_each_comes_once(daemon: &Daemon, keys: impl Iterator<Item = String>) {
    let mut times = vec![0; KEYS];
    for (count, key) in keys.enumerate() {
        times[key.parse::<usize>().unwrap()] += 1;
        if let Some(&(_, mib)) = RESIZES.iter().find(|&&(after, _)| after == count) {
            resize(daemon, mib);
        }
    }
    let missed = times.iter().filter(|&&times| times == 0).count();
    let repeated = times.iter().filter(|&&times| times > 1).count();
    assert_eq!((missed, repeated), (0, 0));
}

/// It gets only as far as its output is read.
fn start_kvctl(daemon: &Daemon, command: &str) -> (Process, impl Iterator<Item = String> + use<>) {
    let mut kvctl = daemon.command_for(program("kvctl"));
    let mut process =
        Process::spawn(kvctl.arg(command).stdout(Stdio::piped()).stderr(Stdio::piped()));
    let lines = BufReader::new(process.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    (process, lines)
}

fn word_after(prefix: &str, line: &str) -> Option<String> {
    line.strip_prefix(prefix)?.split(' ').next().map(Into::into)
}

#[test]
fn a_client_lists_each_key_once_across_resizes() {
    let daemon = filled();
    for client in [daemon.attach(), daemon.options().guarded(true).attach().unwrap()] {
        let keys = client.keys().map(|entry| String::from_utf8(entry.unwrap().0).unwrap());
        assert_each_comes_once(&daemon, keys);
    }
}

#[test]
fn the_server_lists_each_key_once_across_resizes() {
    let daemon = filled();
    for (request, prefix) in
        [("lru_crawler metadump all", "key="), ("stats cachedump 1 0", "ITEM ")]
    {
        let mut wire = daemon.wire();
        wire.send(format!("{request}\r\n"));
        let lines = std::iter::repeat_with(|| wire.line()).take_while(|line| line != "END");
        assert_each_comes_once(&daemon, lines.map(|line| word_after(prefix, &line).expect(&line)));
    }
}

#[test]
fn kvctl_lists_and_exports_each_key_once_across_resizes() {
    let daemon = filled();
    for (command, prefix) in [("keys", ""), ("export", "ms ")] {
        let (mut process, lines) = start_kvctl(&daemon, command);
        assert_each_comes_once(&daemon, lines.filter_map(|line| word_after(prefix, &line)));
        assert!(process.wait().success());
    }
}

#[test]
fn an_export_takes_its_values_from_the_new_heap() {
    let daemon = filled();
    let (mut process, mut lines) = start_kvctl(&daemon, "export");
    assert!(lines.any(|line| line == "old"));
    resize(&daemon, 64);
    let client = daemon.attach();
    (0..KEYS).for_each(|number| client.set(key(number), "new").unwrap());
    let new = lines.filter(|line| line == "new").count();
    assert!(new > KEYS * 3 / 4, "only {new} values are new");
    assert!(process.wait().success());
}

#[test]
fn every_listing_fails_if_the_heap_is_made_anew() {
    let daemon = filled();
    let (client, mut wire) = (daemon.attach(), daemon.wire());
    let mut keys = client.keys();
    keys.next().unwrap().unwrap();
    assert!(wire.ask("lru_crawler metadump all").starts_with("key="));
    let mut commands = ["keys", "export"].map(|command| start_kvctl(&daemon, command));
    commands.iter_mut().for_each(|(_, lines)| assert!(lines.nth(2).is_some()));
    make_anew(&daemon);

    let error = keys.find_map(Result::err).expect("the listing fails");
    assert_mentions(error, &["made anew"]);
    assert!(keys.next().is_none());
    let last = std::iter::repeat_with(|| wire.line()).find(|line| !line.starts_with("key="));
    assert_mentions(last.unwrap(), &["SERVER_ERROR", "replaced"]);
    for (mut process, mut lines) in commands {
        assert!(!lines.any(|line| line.starts_with("mn end")));
        let mut complaint = String::new();
        process.0.stderr.take().unwrap().read_to_string(&mut complaint).unwrap();
        assert_mentions(complaint, &["made anew"]);
        assert_eq!(process.wait().code(), Some(2));
    }
}

#[test]
fn a_check_judges_the_heap_that_is_in_place_when_it_ends() {
    let daemon = filled();
    let old = std::fs::canonicalize(daemon.heap()).unwrap().display().to_string();
    let caught = std::iter::repeat_with(|| start_kvctl(&daemon, "check")).find(|(process, _)| {
        let maps = || std::fs::read_to_string(format!("/proc/{}/maps", process.pid())).unwrap();
        while !maps().is_empty() && !maps().contains(&old) {}
        process.signal(Signal::SIGSTOP);
        wait_until("it has stopped or ended", || process.is_stopped() || maps().is_empty());
        maps().contains(&old)
    });
    let (process, lines) = caught.unwrap();
    resize(&daemon, 64);
    daemon.attach().set("one more", "x").unwrap();
    process.signal(Signal::SIGCONT);
    assert_mentions(lines.collect::<String>(), &["replaced", &format!("{} items", KEYS + 1)]);
}
