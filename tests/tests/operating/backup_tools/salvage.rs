use std::fs;

use kv_tests::{Daemon, assert_mentions};

use super::{
    Contents, bytes_in, contents, cut, durable, fill, find, flip, paths_in, report, restored, tool,
};

/// An ended daemon, and what it held. Its log has 600 old items, a delete of `old:0`, a new value for
/// `old:1`, and 600 new items, each in a frame of its own.
fn history() -> (Daemon, Contents) {
    let mut daemon = durable("-m8 --sync always", &["backup"]);
    let client = daemon.attach();
    client.set("odd\n\x1b", "x").unwrap();
    fill(&client, "old", 599);
    client.delete("old:0").unwrap();
    client.set("old:1", "replaced").unwrap();
    fill(&client, "new", 600);
    let held = contents(&client);
    daemon.terminate();
    (daemon, held)
}

/// What it said, and what the result restores. The damaged folder must stay as it is.
#[track_caller]
fn salvage(daemon: &Daemon, flags: &str, code: i32) -> (String, Contents) {
    let (from, to) = (daemon.path("backup"), daemon.path("to"));
    let (before, _) = (bytes_in(&from), fs::remove_dir_all(&to));
    let said = report(tool(&format!("salvage {flags}"), &[&from, &to]), code);
    assert!(bytes_in(&from) == before);
    let verified = tool("verify", &[&to]).success();
    let items = restored(&to);
    assert_mentions(verified, &[&format!("sound: {} items", items.len())]);
    assert_mentions(&said, &[&format!("kept {} items", items.len())]);
    (said, items)
}

#[test]
fn a_wrong_header_and_a_torn_tail_lose_nothing() {
    let (daemon, held) = history();
    let segments = paths_in(&daemon.path("backup"), ".seg");
    flip(&segments[0], 28);
    let last = segments.last().unwrap();
    cut(last, last.metadata().unwrap().len() + 100);
    let (said, items) = salvage(&daemon, "", 0);
    assert_mentions(said, &["has a wrong header", "torn tail", "nothing that was synced is lost"]);
    assert!(items == held);
}

#[test]
fn items_that_are_older_than_a_loss_are_counted_listed_or_left_out() {
    let (daemon, held) = history();
    // From the end of the last old item into the replacement, which takes the delete between them.
    let (path, at) = find(&daemon.path("backup"), b"replaced");
    let (delete_path, last_old) = find(&daemon.path("backup"), b"old:598");
    let from = if delete_path == path { last_old + 1007 } else { 32 };
    (from..=at).for_each(|offset| flip(&path, offset));
    let is_lost = |key: &[u8]| key == b"old:598";

    let (said, items) = salvage(&daemon, "--list-doubtful", 1);
    assert_mentions(&said, &["lost: what was logged from 2", &format!("{path:?}"), "at bytes"]);
    assert!(items.contains_key(&b"old:0"[..]) && items[&b"old:1"[..]].value != b"replaced");
    let is_right = |(key, item)| is_lost(key) || key == b"old:1" || items.get(key) == Some(item);
    assert!(held.iter().map(|(key, item)| (&key[..], item)).all(is_right));
    let mut listed: Vec<_> =
        said.lines().filter_map(|it| it.strip_prefix("doubtful key: ")).collect();
    listed.sort();
    let old =
        items.keys().filter(|key| key.starts_with(b"o")).map(|key| key.escape_ascii().to_string());
    assert_eq!(listed, old.collect::<Vec<_>>());
    assert_mentions(&said, &[&format!("{} items are doubtful", listed.len()), r"odd\n\x1b"]);

    let (said, items) = salvage(&daemon, "--drop-doubtful", 1);
    assert_mentions(said, &[&format!("left out {} doubtful", listed.len())]);
    assert!(items == held.into_iter().filter(|(key, _)| key.starts_with(b"new")).collect());
}

#[test]
fn a_damaged_digest_still_gives_its_seed_and_its_salts() {
    let (daemon, held) = history();
    let (folder, _) = (daemon.path("backup"), fs::remove_file(daemon.path("backup/history")));
    flip(&folder.join("digest"), 41);
    (0..32).for_each(|offset| flip(&paths_in(&folder, ".seg")[1], offset));
    let (said, items) = salvage(&daemon, "", 1);
    assert_mentions(said, &["digest\" fails its checksum", "no item is older than a known loss"]);
    assert!(items == held);
}

#[test]
fn without_the_seed_deletes_are_undone_and_it_says_so() {
    let (daemon, held) = history();
    let (folder, _) = (daemon.path("backup"), fs::remove_file(daemon.path("backup/history")));
    fs::remove_file(folder.join("digest")).unwrap();
    flip(&paths_in(&folder, ".seg")[1], 27);
    let (said, mut items) = salvage(&daemon, "--list-doubtful", 1);
    assert_mentions(
        said,
        &["lost: 1 deletes", "599 items are doubtful", "key: old:0\n", "name is lost"],
    );
    assert!(items.remove(&b"old:0"[..]).is_some() && items == held);
    let (_, items) = salvage(&daemon, "--drop-doubtful", 1);
    assert!(items.len() == 601 && items.iter().all(|(key, item)| held.get(key) == Some(item)));
}

#[test]
fn the_history_stands_in_for_the_digest_and_a_gap_in_the_numbers_is_a_loss() {
    let (daemon, held) = history();
    let folder = daemon.path("backup");
    super::mark_incomplete(&folder);
    fs::remove_file(folder.join("digest")).unwrap();
    let (said, items) = salvage(&daemon, "--pool other", 1);
    assert!(items == held && !said.contains("seed is lost"), "{said}");
    fs::remove_file(&paths_in(&folder, ".seg")[1]).unwrap();
    assert_mentions(salvage(&daemon, "", 1).0, &["those between may be missing"]);
}

#[test]
fn segments_that_are_later_than_the_digest_are_kept() {
    let mut daemon = durable("-m8", &["backup"]);
    let digest = daemon.path("backup/digest");
    fill(&daemon.attach(), "old", 10);
    let early = fs::read(&digest).unwrap();
    fill(&daemon.attach(), "new", 1000);
    daemon.terminate();
    fs::write(&digest, early).unwrap();
    assert_mentions(
        tool("verify", &[&daemon.path("backup")]).success(),
        &["later than the digest"],
    );
    assert_eq!(salvage(&daemon, "", 1).1.len(), 1010);
}

#[test]
fn a_flush_is_undone_only_if_the_end_of_the_log_is_lost() {
    let mut daemon = durable("-m8", &["backup"]);
    let (client, folder) = (daemon.attach(), daemon.path("backup"));
    fill(&client, "flushed", 10);
    let (first, _) = find(&folder, b"flushed:0");
    let before_flush = first.metadata().unwrap().len();
    client.flush().unwrap();
    client.sync().unwrap();
    fill(&client, "later", 1000);
    daemon.terminate();
    cut(&first, before_flush);
    let (said, items) = salvage(&daemon, "", 1);
    assert!(!said.contains("flush may be undone"), "{said}");
    assert!(!items.is_empty() && items.keys().all(|key| key.starts_with(b"later")));

    let later = paths_in(&folder, ".seg").into_iter().filter(|path| *path > first);
    later.for_each(|path| fs::remove_file(path).unwrap());
    let (said, items) = salvage(&daemon, "", 1);
    assert_mentions(said, &["a flush may be undone", "10 items are doubtful"]);
    assert_eq!(items.len(), 10);
}

#[test]
fn it_refuses_what_would_harm_the_original_or_mislead() {
    let (daemon, _) = history();
    let (from, to) = (daemon.path("backup"), daemon.path("to"));
    for inside in [from.clone(), from.join("new/folder")] {
        assert_mentions(tool("salvage", &[&from, &inside]).failure(2), &["inside it"]);
    }
    assert_mentions(tool("salvage", &[&from, &daemon.dir()]).failure(2), &["not empty"]);
    assert_mentions(tool("salvage", &[&daemon.dir(), &to]).failure(2), &["neither a digest"]);
    assert!(!to.exists());
    paths_in(&from, ".seg").iter().for_each(|path| cut(path, 0));
    assert_mentions(tool("salvage", &[&from, &to]).failure(2), &["nothing in it is sound"]);
    tool("verify", &[&to]).failure(1);
}
