use std::fs;
use std::process::Command;

use kv_tests::{Daemon, Process, assert_mentions, program, scratch_dir};

use super::{contents, durable, fill, paths_in, restored, tool};

/// Runs the command that the advice gives for this purpose.
fn follow(advice: &str, purpose: &str, daemon: &Daemon) -> String {
    let line = advice.lines().find(|line| line.starts_with(purpose)).unwrap();
    let script = line.split_once(": ").unwrap().1;
    let script = script.replace("kvctl ", &format!("{} ", program("kvctl").display()));
    let output =
        Process::run(Command::new("sh").args(["-c", &script]).current_dir(daemon.path("")));
    assert_eq!(output.code, Some(0), "{script}: {}", output.stderr);
    output.stderr
}

#[test]
fn a_backup_that_is_set_aside_restores_and_can_be_put_back() {
    let mut daemon = durable("-m8", &["it's"]);
    let folder = daemon.path("it's");
    fill(&daemon.attach(), "item", 1000);
    let before = contents(&daemon.attach());
    assert_mentions(tool("set-aside", &[&folder]).failure(2), &["a bookkeeper is using it"]);
    daemon.terminate();
    fs::remove_file(daemon.heap()).unwrap();
    fs::write(folder.join("notes"), "the operator's").unwrap();

    let advice = tool("set-aside", &[&folder]).success();
    assert!(paths_in(&folder, ".seg").is_empty() && !folder.join("digest").exists());
    assert!(folder.join("notes").exists());
    assert_mentions(tool("set-aside", &[&folder]).failure(2), &["holds no backup"]);
    follow(&advice, "to put it back", &daemon);

    tool("set-aside", &[&folder]).success();
    let places = paths_in(&folder, "set-aside-2");
    assert_eq!(places.len(), 2);
    assert!(restored(&places[1]) == before);
    follow(&advice, "to free", &daemon);
    assert_eq!(paths_in(&folder, "set-aside-"), places[1..]);
}

#[test]
fn a_move_that_was_cut_short_is_refused_by_the_bookkeeper_and_can_be_finished() {
    let mut daemon = durable("-m8", &["backup"]);
    let folder = daemon.path("backup");
    fill(&daemon.attach(), "item", 1000);
    let before = contents(&daemon.attach());
    daemon.terminate();
    fs::remove_file(daemon.heap()).unwrap();
    tool("set-aside", &[&folder]).success();
    let places = paths_in(&folder, "set-aside-");
    // All but the oldest segment still have their old names.
    for path in &paths_in(&places[0], "")[1..] {
        fs::hard_link(path, folder.join(path.file_name().unwrap())).unwrap();
    }
    assert_mentions(daemon.refusal(), &["damaged"]);
    tool("set-aside", &[&folder]).success();
    assert_eq!(paths_in(&folder, "set-aside-"), places);
    assert!(paths_in(&folder, ".seg").is_empty());
    assert!(restored(&places[0]) == before);
}

#[test]
fn without_its_heap_a_start_restores_the_backup() {
    let mut daemon = durable("-m8", &["backup"]);
    fill(&daemon.attach(), "item", 100);
    let before = contents(&daemon.attach());
    assert_mentions(tool("set-aside", &[&daemon.heap()]).failure(2), &["a bookkeeper is using it"]);
    daemon.kill();
    assert_mentions(tool("set-aside", &[&daemon.dir()]).failure(2), &["default.heap"]);
    let advice = tool("set-aside", &[&daemon.heap()]).success();
    daemon.revive();
    assert_mentions(daemon.log(), &["restored 100 items"]);
    assert!(contents(&daemon.attach()) == before);
    assert_mentions(follow(&advice, "to look into it", &daemon), &["exported 100 items"]);
}

#[test]
fn a_heap_keeps_its_slow_tier_through_another_start() {
    let mut daemon = Daemon::tiered("-m8 -M --slow-tier-size 8 --placement threshold:300");
    daemon.revive();
    fill(&daemon.attach(), "item", 1000);
    let before = contents(&daemon.attach());
    daemon.terminate();
    let first = tool("set-aside", &[&daemon.heap()]).success();
    daemon.revive();
    assert!(contents(&daemon.attach()).is_empty());
    assert_mentions(follow(&first, "to look into it", &daemon), &["exported 1000 items"]);
    daemon.terminate();

    let second = tool("set-aside", &[&daemon.heap()]).success();
    follow(&second, "to free", &daemon);
    follow(&first, "to put it back", &daemon);
    assert_eq!(paths_in(&daemon.path(""), "slow"), [daemon.path("slow")]);
    daemon.revive();
    assert!(contents(&daemon.attach()) == before);
}

#[test]
fn what_is_not_ours_stays_where_it_is() {
    let scratch = scratch_dir();
    for (name, reason) in [("notes", "neither"), ("my.heap", "not a libkv heap")] {
        let path = scratch.path().join(name);
        assert_mentions(tool("set-aside", &[&path]).failure(2), &["No such file"]);
        fs::write(&path, "text").unwrap();
        assert_mentions(tool("set-aside", &[&path]).failure(2), &[reason]);
    }
    assert_mentions(tool("set-aside s3://bucket/prefix", &[]).failure(2), &["local folders only"]);
    assert_eq!(paths_in(scratch.path(), "").len(), 2);
}
