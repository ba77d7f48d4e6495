use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use kv_tests::{Daemon, Process, assert_mentions, needs_root, pattern, program, wait_until};
use libkv_client::{Expiry, Write};
use nix::mount::{MntFlags, MsFlags, umount2};

use super::{
    contents, durable, fill, flip, mark_incomplete, mount_privately, paths_in, report, restored,
    take_snapshot, tool,
};

const KEYS: u64 = 1500;

fn value_of(step: u64) -> Vec<u8> {
    [&step.to_le_bytes()[..], &pattern(step, 1000)].concat()
}

/// Takes snapshots while one client writes its steps to the keys in turn. `meanwhile` runs beside
/// each.
fn snapshots_have_every_earlier_write(daemon: &Daemon, meanwhile: impl Fn(u64) + Sync) {
    let (steps, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let write = || {
        let client = daemon.attach();
        while !is_over.load(SeqCst) {
            let step = steps.load(SeqCst);
            client.set((step % KEYS).to_string(), value_of(step)).unwrap();
            steps.store(step + 1, SeqCst);
        }
    };
    let take = |round: u64| {
        let earlier = steps.load(SeqCst);
        wait_until("every key is written", || steps.load(SeqCst) > earlier + KEYS);
        let acknowledged = steps.load(SeqCst);
        std::thread::scope(|scope| {
            scope.spawn(|| meanwhile(round));
            take_snapshot(daemon, &format!("snapshot{round}")).success();
        });
        acknowledged
    };
    let taken: Vec<_> = std::thread::scope(|scope| {
        scope.spawn(write);
        let taken = scope.spawn(|| (0..4).map(take).collect()).join();
        is_over.store(true, SeqCst);
        taken.unwrap()
    });
    for (round, acknowledged) in taken.into_iter().enumerate() {
        let folder = daemon.path(&format!("snapshot{round}"));
        assert_mentions(tool("verify", &[&folder]).success(), &[&format!("sound: {KEYS} items")]);
        let items = restored(&folder);
        assert_eq!(items.len() as u64, KEYS);
        for (key, item) in items {
            let step = u64::from_le_bytes(*item.value.first_chunk().unwrap());
            assert!(key == (step % KEYS).to_string().as_bytes() && item.value == value_of(step));
            assert!(step + KEYS >= acknowledged, "step {step}, after {acknowledged} of them");
        }
    }
}

fn resize(daemon: &Daemon, round: u64) {
    daemon.kvctl(&format!("config set memory-limit {}", [16, 8][round as usize % 2])).success();
}

#[test]
fn under_load_while_the_log_is_cleaned_and_verified() {
    let daemon = durable("-m8 -M --backup-ratio 1.5", &["backup"]);
    let client = daemon.attach();
    while daemon.stat("backup_written_bytes") < 12 << 20 {
        (0..KEYS).for_each(|step| client.set(step.to_string(), value_of(step)).unwrap());
        client.sync().unwrap();
    }
    snapshots_have_every_earlier_write(&daemon, |_| {
        assert_mentions(tool("verify", &[&daemon.path("backup")]).success(), &["sound: "]);
    });
}

#[test]
fn under_load_while_the_heap_is_resized() {
    let daemon = durable("-m8 -M", &["backup"]);
    snapshots_have_every_earlier_write(&daemon, |round| resize(&daemon, round));
}

#[test]
fn under_load_from_a_heap_that_is_resized() {
    let daemon = durable("-m8 -M", &[]);
    snapshots_have_every_earlier_write(&daemon, |round| resize(&daemon, round));
}

#[test]
fn from_the_heap_items_keep_their_flags_expiry_and_tokens() {
    let mut daemon = durable("-m8", &[]);
    let client = daemon.attach();
    fill(&client, "flushed", 10);
    client.flush().unwrap();
    fill(&client, "item", 1000);
    client
        .store("large", pattern(1, 700_000), Write::set().flags(7).expiry(Expiry::In(900)))
        .unwrap();
    let held = contents(&client);
    assert_mentions(take_snapshot(&daemon, "a/b").success(), &["1001 items", "from the heap"]);
    assert!(restored(&daemon.path("a/b")) == held);

    daemon.terminate();
    assert_mentions(take_snapshot(&daemon, "c").failure(2), &["no bookkeeper", "--from-heap"]);
    assert!(!daemon.path("c").exists());
    take_snapshot(&daemon, "c --from-heap").success();
    assert!(restored(&daemon.path("c")) == held);
}

#[test]
fn it_finds_a_named_pool_by_a_relative_path() {
    let mut daemon = Daemon::new("-m32 --max-memory 8 --config config");
    fs::write(daemon.path("config"), "[pool.orders]\nmax-memory = 8\nbackup = [\"it's\"]\n")
        .unwrap();
    let mut command = daemon.command();
    command.current_dir(daemon.path(""));
    daemon.launch(command);
    daemon.await_ready();
    fill(&daemon.attach_to("orders"), "item", 10);
    assert_mentions(take_snapshot(&daemon, "copy --pool orders").success(), &["copied", "it's"]);
    let said = tool("verify", &[&daemon.path("copy")]).success();
    assert_mentions(said, &["pool: orders", "sound: 10 items"]);
}

#[test]
fn replicas_make_up_for_each_other() {
    let daemon = durable("-m8", &["first", "second"]);
    fill(&daemon.attach(), "item", 1000);
    let [first, second] = ["first", "second"].map(|name| paths_in(&daemon.path(name), ".seg"));
    let large = first.iter().position(|path| path.metadata().unwrap().len() > 200_000).unwrap();
    flip(&first[large], 190_000);
    flip(&second[large], 100);
    flip(&second[large + 1], 100);
    ["first", "second"].iter().for_each(|it| fs::write(daemon.path(it).join("notes"), "").unwrap());
    take_snapshot(&daemon, "copy").success();
    let is_the_logs = |name: &str| name.ends_with(".seg") || ["digest", "history"].contains(&name);
    let copied = paths_in(&daemon.path("copy"), "");
    assert!(copied.iter().all(|path| is_the_logs(path.file_name().unwrap().to_str().unwrap())));
    assert!(restored(&daemon.path("copy")) == contents(&daemon.attach()));
}

#[test]
fn an_incomplete_replica_is_passed_over_or_waited_for() {
    let daemon = durable("-m8", &["first", "second"]);
    fill(&daemon.attach(), "item", 10);
    let history = daemon.path("second/history");
    let complete = fs::read(&history);
    mark_incomplete(&daemon.path("first"));
    let said = report(take_snapshot(&daemon, "copy"), 0);
    assert_mentions(said, &["first\" is being written again", "second\" to"]);

    mark_incomplete(&daemon.path("second"));
    let mut command = daemon.command_for(program("kvctl"));
    command.args(["backup", "snapshot"]).arg(daemon.path("later")).stdout(Stdio::null());
    let mut process =
        Process::spawn(command.stderr(fs::File::create(daemon.path("said")).unwrap()));
    wait_until("it waits", || {
        fs::read_to_string(daemon.path("said")).unwrap().contains("waiting until")
    });
    complete
        .map_or_else(|_| fs::remove_file(&history), |bytes| fs::write(&history, bytes))
        .unwrap();
    assert!(process.wait().success());
    assert_mentions(tool("verify", &[&daemon.path("later")]).success(), &["sound: 10 items"]);
}

/// Fills the disk of one replica, beside any that the flags name. Returns what the snapshot said.
fn has_every_write_despite_a_full_replica(mut daemon: Daemon) -> String {
    let disk = daemon.path("disk");
    fs::create_dir(&disk).unwrap();
    mount_privately("tmpfs".as_ref(), &disk, MsFlags::empty(), "size=8m");
    daemon.flags += &format!(" --backup {}", disk.display());
    daemon.revive();
    let client = daemon.attach();
    fill(&client, "item", 10);
    assert!(fs::write(disk.join("filler"), vec![1; 8 << 20]).is_err());
    let is_refused = |number: &u64| client.set(number.to_string(), pattern(0, 100_000)).is_err();
    (0..30).find(is_refused);
    let said = report(take_snapshot(&daemon, "copy"), 0);
    assert!(restored(&daemon.path("copy")) == contents(&client));
    daemon.kill();
    umount2(&disk, MntFlags::MNT_DETACH).unwrap();
    said
}

#[test]
fn when_the_only_replica_is_full() {
    needs_root!();
    has_every_write_despite_a_full_replica(Daemon::new("-m8"));
}

#[test]
fn when_the_sync_fails_for_one_full_replica_the_other_is_copied() {
    needs_root!();
    let mut daemon = Daemon::new("-m8 --backup-quorum all");
    daemon.flags += &format!(" --backup {}", daemon.path("healthy").display());
    let said = has_every_write_despite_a_full_replica(daemon);
    assert_mentions(said, &["copied", "the sync failed", "healthy\" is current"]);
}

#[track_caller]
fn assert_refused(folder: &Path) {
    assert_mentions(report(tool("verify", &[folder]), 1), &["has not been finished"]);
    assert_mentions(Daemon::new(&format!("--backup {}", folder.display())).refusal(), &["digest"]);
}

#[test]
fn one_that_is_killed_is_neither_a_backup_nor_an_empty_one() {
    let daemon = durable("-m32", &["backup"]);
    fill(&daemon.attach(), "item", 10_000);
    let mut unfinished = 0;
    for (round, files) in [0, 2, 4, 0, 2, 4].into_iter().enumerate() {
        let folder = daemon.path(&format!("copy{round}"));
        let mut command = daemon.command_for(program("kvctl"));
        let mut process =
            Process::spawn(command.args(["backup", "snapshot"]).arg(&folder).stdout(Stdio::null()));
        wait_until("it has begun", || fs::read_dir(&folder).is_ok_and(|it| it.count() >= files));
        process.kill();
        match tool("verify", &[&folder]) {
            output if output.code == Some(0) => assert_mentions(output.stdout, &["10000 items"]),
            _ => {
                assert_refused(&folder);
                unfinished += 1;
            }
        }
    }
    if unfinished == 0 {
        kv_tests::announce_skip("each snapshot ended before it could be killed");
    }
}

#[test]
fn on_a_full_disk_it_gives_the_room_back_and_can_be_repeated() {
    needs_root!();
    let daemon = durable("-m8", &["backup"]);
    fill(&daemon.attach(), "item", 2000);
    let disk = daemon.path("disk");
    fs::create_dir(&disk).unwrap();
    mount_privately("tmpfs".as_ref(), &disk, MsFlags::empty(), "size=1m");
    for flags in ["", "--from-heap"] {
        assert_mentions(take_snapshot(&daemon, &format!("disk {flags}")).failure(2), &["No space"]);
        assert_eq!(paths_in(&disk, ""), [disk.join("digest")]);
        assert_refused(&disk);
    }
    mount_privately("tmpfs".as_ref(), &disk, MsFlags::MS_REMOUNT, "size=8m");
    take_snapshot(&daemon, "disk").success();
    assert_mentions(take_snapshot(&daemon, "disk").failure(2), &["not empty"]);
    assert_mentions(take_snapshot(&daemon, "backup").failure(2), &["in use"]);
    tool("set-aside", &[&disk]).success();
    assert_eq!(restored(&paths_in(&disk, "set-aside")[0]).len(), 2000);
    umount2(&disk, MntFlags::MNT_DETACH).unwrap();
}

#[test]
fn what_root_writes_is_private_to_the_user_of_the_bookkeeper() {
    needs_root!();
    const USER: u32 = 4321;
    let start_as_user = |daemon: &mut Daemon, backup: &Path| {
        chown(daemon.path(""), Some(USER), Some(USER)).unwrap();
        let mut command = Process::command_as("kv-bookkeeper", USER);
        command.env("KV_DIR", daemon.dir()).args(["-m8", "--backup"]).arg(backup);
        daemon.launch(command);
        daemon.await_ready();
    };
    let mut daemon = Daemon::new("");
    let backup = daemon.path("backup");
    start_as_user(&mut daemon, &backup);
    fill(&daemon.attach(), "item", 10);
    take_snapshot(&daemon, "copy").success();
    take_snapshot(&daemon, "dump --from-heap").success();
    daemon.terminate();
    tool("salvage", &[&backup, &daemon.path("salvaged")]).success();
    tool("set-aside", &[&backup]).success();
    let made = ["copy", "dump", "salvaged"].map(|name| daemon.path(name));
    for folder in made.into_iter().chain(paths_in(&backup, "set-aside")) {
        for path in paths_in(&folder, "").iter().chain([&folder]) {
            let status = path.metadata().unwrap();
            assert_eq!((status.uid(), status.mode() & 0o077), (USER, 0), "{path:?}");
        }
        let mut other = Daemon::new("");
        start_as_user(&mut other, &folder);
        assert_eq!(contents(&other.attach()).len(), 10);
    }
}
