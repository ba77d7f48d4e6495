//! A pool whose backup is bad stays down, and the others do not.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::time::Duration;

use kv_tests::wire::Wire;
use kv_tests::{Daemon, PATIENCE, Process, assert_mentions, pattern, wait_until};
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;

use crate::pools::{configured, mib};

const KEYS: u64 = 1000;

fn fill(daemon: &Daemon, pool: &str) {
    let client = daemon.attach_to(pool);
    (0..KEYS).for_each(|key| client.set(key.to_string(), pattern(key, 1000)).unwrap());
    client.sync().unwrap();
}

#[track_caller]
fn assert_whole(daemon: &Daemon, pool: &str) {
    wait_until("the pool is up", || daemon.options().pool(pool).attach().is_ok());
    let client = daemon.attach_to(pool);
    for key in 0..KEYS {
        assert!(client.get(key.to_string()).unwrap().unwrap().value == pattern(key, 1000));
    }
}

#[track_caller]
fn refusal(daemon: &Daemon, pool: &str) -> String {
    daemon.options().pool(pool).attach().unwrap_err().to_string()
}

fn lose_heaps(daemon: &mut Daemon) {
    daemon.terminate();
    fs::remove_dir_all(daemon.dir()).unwrap();
}

/// Damages the first large file of a backup. The same call undoes that.
fn flip(daemon: &Daemon, backup: &str) -> PathBuf {
    let files = fs::read_dir(daemon.path(backup)).unwrap().map(|entry| entry.unwrap().path());
    let path = files.filter(|path| path.metadata().unwrap().len() > 100_000).min().unwrap();
    let mut bytes = fs::read(&path).unwrap();
    bytes[100] ^= 1;
    fs::write(&path, bytes).unwrap();
    path
}

/// Reading this backup never ends.
fn hang(daemon: &Daemon, backup: &str) {
    fs::create_dir(daemon.path(backup)).unwrap();
    nix::unistd::mkfifo(&daemon.path(backup).join("digest"), Mode::S_IRWXU).unwrap();
}

#[test]
fn a_damaged_pool_tells_everyone_why_and_comes_up_once_it_is_mended() {
    let mut daemon = configured(
        "memory-limit = 64\n[pool.good]\nbackup = 'HERE/good'\n\
         [pool.bad]\nbackup = 'HERE/bad'\nmin-memory = 24\nunix-socket = 'HERE/socket'\n",
    );
    daemon.revive();
    ["good", "bad"].iter().for_each(|pool| fill(&daemon, pool));
    lose_heaps(&mut daemon);
    let file = flip(&daemon, "bad").display().to_string();
    daemon.revive();
    assert_whole(&daemon, "good");

    wait_until("it has failed", || refusal(&daemon, "bad").contains("is down"));
    let cause = ["pool bad is down", "damaged", &file];
    assert_mentions(refusal(&daemon, "bad"), &cause);
    assert_mentions(daemon.kvctl("pool list").success(), &cause);
    assert_mentions(daemon.kvctl("pool list --json").success(), &["\"down\"", &file]);
    assert_mentions(daemon.kvctl("doctor").stdout, &["problem  pool: pool bad is down", &file]);
    assert_mentions(daemon.wire().ask("get 1"), &["SERVER_ERROR pool bad is down", &file]);
    let (wire, mut reply) = (daemon.wire(), [0; 24]);
    wire.socket().write_all(&[[0x80, 0x0a].as_slice(), &[0; 22]].concat()).unwrap();
    wire.socket().read_exact(&mut reply).unwrap();
    assert_eq!((reply[0], reply[1], reply[7]), (0x81, 0x0a, 0x86));

    let others = [daemon.attach(), daemon.attach_to("good")];
    let sum = |figure| others.iter().map(|client| mib(client, figure)).sum::<u64>();
    wait_until("the others have all but its minimum", || (38..=40).contains(&sum("held_bytes")));
    let log = daemon.log();
    std::thread::sleep(Duration::from_millis(2500));
    assert!(sum("budget_bytes") <= 40);
    assert_eq!(daemon.log(), log, "it has been tried again, and has nothing new to say");

    assert_mentions(daemon.kvctl("--pool bad config set weight 2").success(), &["pool bad"]);
    flip(&daemon, "bad");
    assert_whole(&daemon, "bad");
    assert_eq!(daemon.wire().ask("mg 1 s"), "HD s1000");
    assert_eq!(daemon.kvctl("--pool bad config get weight").success(), "2\n");
}

#[test]
fn the_default_pool_may_be_down_unless_all_are() {
    let mut daemon = configured("backup = 'HERE/top'\n[pool.other]\nbackup = 'HERE/other'\n");
    let flags = daemon.flags.clone();
    daemon.flags += " -m24";
    daemon.revive();
    ["default", "other"].iter().for_each(|pool| fill(&daemon, pool));
    lose_heaps(&mut daemon);
    daemon.flags = flags;
    let [file, _] = ["top", "other"].map(|backup| flip(&daemon, backup).display().to_string());
    assert_mentions(daemon.refusal(), &["kv-bookkeeper: ", &file]);

    flip(&daemon, "other");
    daemon.revive();
    assert_whole(&daemon, "other");
    assert_mentions(refusal(&daemon, "default"), &["pool default"]);
    daemon.kvctl("pool create late").success();
    fs::rename(daemon.path("top"), daemon.path("moved")).unwrap();
    flip(&daemon, "moved");
    daemon.kvctl(&format!("config set backup {}", daemon.path("moved").display())).success();
    assert_whole(&daemon, "default");
    let late = daemon.attach_to("late");
    wait_until("all pools have the size of the default one", || mib(&late, "limit_maxbytes") == 24);
}

#[test]
fn a_disk_that_hangs_holds_up_neither_the_start_nor_a_reload_nor_the_end() {
    let settings = "memory-limit = 32\n[pool.first]\nbackup = 'HERE/first'\n";
    let mut daemon = configured(settings);
    ["first", "second"].iter().for_each(|backup| hang(&daemon, backup));
    let (manager, mut command) =
        (UnixDatagram::bind(daemon.path("notify")).unwrap(), daemon.command());
    command.env("NOTIFY_SOCKET", daemon.path("notify")).env("WATCHDOG_USEC", "200000");
    daemon.launch(command);
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    for expected in ["READY=1\n", "WATCHDOG=1\n"] {
        let mut message = [0; 64];
        wait_until(expected, || {
            let len = manager.recv(&mut message).unwrap();
            &message[..len] == expected.as_bytes()
        });
    }
    drop(manager);
    daemon.attach().set("key", "value").unwrap();
    assert_mentions(refusal(&daemon, "first"), &["pool first"]);
    assert_mentions(daemon.kvctl("doctor").stdout, &["problem  pool: pool first"]);

    let second = format!("[pool.second]\nbackup = {:?}\n", daemon.path("second"));
    fs::write(daemon.path("toml"), format!("memory-limit = 32\n{second}")).unwrap();
    daemon.process().signal(Signal::SIGHUP);
    wait_until("it has the new pool", || {
        assert!(daemon.attach().contains("key").unwrap());
        daemon.kvctl("pool list").success().contains("pool second")
    });
    assert_mentions(refusal(&daemon, "first"), &["no such pool"]);
    daemon.terminate();
}

#[test]
fn a_reload_leaves_a_pool_down_whose_backup_is_in_use_and_the_next_one_starts_it() {
    let mut daemon = configured("memory-limit = 32\n");
    daemon.revive();
    fs::create_dir(daemon.path("taken")).unwrap();
    let holder = File::open(daemon.path("taken")).unwrap();
    holder.lock().unwrap();
    let create = format!("pool create new backup={}", daemon.path("taken").display());
    assert_mentions(daemon.kvctl(&create).failure(2), &["in use"]);

    let section = format!("[pool.new]\nbackup = {:?}\n[pool.plain]\n", daemon.path("taken"));
    fs::write(daemon.path("toml"), format!("memory-limit = 32\n{section}")).unwrap();
    assert_mentions(daemon.kvctl("config reload").success(), &["pool new is down", "in use"]);
    daemon.attach_to("plain").set("key", "value").unwrap();
    drop(holder);
    assert_eq!(daemon.kvctl("config reload").success(), "");
    fill(&daemon, "new");
}

#[test]
fn a_deleted_heap_takes_only_its_own_pool_down() {
    let mut daemon =
        configured("memory-limit = 32\nbackup = 'HERE/top'\nunix-socket = 'HERE/socket'\n");
    daemon.revive();
    daemon.kvctl(&format!("pool create made backup={}", daemon.path("made").display())).success();
    ["default", "made"].iter().for_each(|pool| fill(&daemon, pool));
    let client = daemon.attach();
    client.set("unsynced", "value").unwrap();
    fs::remove_file(daemon.heap()).unwrap();
    wait_until("it is restored", || daemon.log().contains("restored 1001 items"));
    assert_eq!(Wire::to(&daemon.socket()).ask("mg unsynced s"), "HD s5");
    assert!(client.contains("unsynced").unwrap());

    // Stopped, so that it cannot make the folder again in between.
    daemon.process().stop();
    fs::rename(daemon.path("made"), daemon.path("away")).unwrap();
    fs::write(daemon.path("made"), "not a folder").unwrap();
    fs::remove_file(daemon.dir().join("made.heap")).unwrap();
    daemon.process().signal(Signal::SIGCONT);
    wait_until("it is down", || daemon.kvctl("pool list").success().contains("pool made is down"));
    assert_whole(&daemon, "default");
    daemon.kvctl("pool remove made").success();
    assert_mentions(refusal(&daemon, "made"), &["no such pool"]);
    daemon.kvctl("pool create made").success();
    assert!(!daemon.attach_to("made").contains("1").unwrap());
}

#[test]
fn a_long_cause_arrives_whole() {
    let tail = vec!["x".repeat(200); 15].join("/");
    let mut daemon =
        configured(&format!("memory-limit = 32\n[pool.far]\nbackup = 'HERE/toml/{tail}'\n"));
    daemon.revive();
    wait_until("it has failed", || refusal(&daemon, "far").contains("is down"));
    assert_mentions(refusal(&daemon, "far"), &[&tail, "Not a directory"]);
}

#[test]
fn a_resize_that_hangs_on_its_backup_leaves_the_other_pools_their_clients() {
    let mut daemon = configured("memory-limit = 32\n[pool.slow]\nbackup = 'HERE/slow'\n");
    daemon.revive();
    fill(&daemon, "slow");
    hang(&daemon, "other");
    fs::rename(daemon.path("other/digest"), daemon.path("slow/digest")).unwrap();
    let mut resize = daemon.command_for(kv_tests::program("kvctl"));
    let _resize = Process::spawn(resize.args("--pool slow config set max-memory 16".split(' ')));
    wait_until("it is resizing", || daemon.log().contains("moving the items"));
    File::create(daemon.dir().join("stray")).unwrap();
    fs::remove_file(daemon.dir().join("stray")).unwrap();
    daemon.attach().set("key", "value").unwrap();
}
