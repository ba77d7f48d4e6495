//! A prefix behaves as a folder does, whichever request is the last.

use std::io::{self, ErrorKind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use kv_backup::{DiskFolder, Folder};
use kv_s3::Timing;
use kv_tests::{assert_mentions, pattern, scratch_dir, setting};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::prefix::{Prefix, SILENT, append, contents, overwrite};
use crate::proxy::Fate;

#[test]
fn random_changes_leave_what_they_leave_on_a_disk() {
    let (prefix, scratch) = (new_prefix!(), scratch_dir());
    let seed = setting("KV_SEED", rand::random());
    println!("KV_SEED={seed}");
    let mut random = SmallRng::seed_from_u64(seed);
    let (mut remote, mut disk) = (prefix.successor(), DiskFolder::open(scratch.path()).unwrap());
    for step in 0..300 {
        // More files than the index has room for, and a few that change often.
        let files = if random.random() { 3 } else { 60 };
        let name = format!("{:012}.seg", random.random_range(0..files));
        let len = disk.read(&name).map_or(0, |bytes| bytes.len());
        let bytes = pattern(step, random.random_range(1..20_000));
        let (choice, at) = (random.random_range(0..10), random.random_range(0..=len));
        let change = |folder: &mut dyn Folder| match choice {
            0 => folder.remove(&name),
            1 => folder.replace(&name, &bytes),
            2 | 3 => overwrite(folder, &name, &bytes),
            4 => folder.resize(&name, at as u64).and_then(|()| folder.sync(&name)),
            5 => folder.resize(&name, at as u64).and_then(|()| append(folder, &name, at, &bytes)),
            6 => append(folder, &name, at, &bytes),
            _ => append(folder, &name, len, &bytes),
        };
        let outcome = |result: io::Result<()>| result.map_err(|error| error.kind());
        assert_eq!(outcome(change(&mut remote)), outcome(change(&mut disk)), "step {step}");
        if step % 100 == 99 {
            assert!(contents(&remote) == contents(&disk), "step {step}");
            let objects = prefix.objects();
            drop(remote);
            remote = prefix.successor();
            assert_eq!(prefix.objects(), objects, "it had left parts behind");
        }
    }
    assert_eq!(prefix.parts_of("table").len(), 1);
    assert!(contents(&prefix.reader()) == contents(&disk));
    assert_eq!(remote.read("none").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(prefix.reader().read("none").unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_growing_file_is_neither_uploaded_each_time_nor_left_in_many_objects() {
    let prefix = new_prefix!();
    let (mut folder, bytes) = (prefix.opened(), pattern(1, 100 * 50_000));
    let requests = prefix.proxy.record();
    folder.resize("log", 0).unwrap();
    for (number, chunk) in bytes.chunks(50_000).enumerate() {
        append(&mut folder, "log", number * 50_000, chunk).unwrap();
    }
    let requests = std::mem::take(&mut *requests.lock().unwrap());
    let uploaded: usize = requests.iter().map(|request| request.body.len()).sum();
    assert!(uploaded < 5 * bytes.len(), "{uploaded}");
    assert!(requests.len() <= 300 && requests.iter().all(|request| request.method != "GET"));
    assert!(prefix.parts_of("log").len() <= 8, "{:?}", prefix.objects());
    assert!(prefix.reader().read("log").unwrap() == bytes);
}

#[test]
fn a_huge_write_goes_up_in_parts() {
    let (prefix, bytes) = (new_prefix!(), pattern(2, 17 << 20));
    overwrite(&mut prefix.successor(), "log", &bytes).unwrap();
    assert_eq!(prefix.parts_of("log").len(), 3);
    assert!(prefix.reader().read("log").unwrap() == bytes);
}

/// A crash leaves what the server has between two requests, so a reader looks before each one.
#[test]
fn after_every_request_each_file_is_as_before_its_sync_or_as_after() {
    let prefix = new_prefix!();
    let mut folder = prefix.opened();
    (0..15).for_each(|number| folder.replace(&format!("old{number}"), b"x").unwrap());
    let (seen, reader) = (Arc::<Mutex<Vec<_>>>::default(), Mutex::new(prefix.reader()));
    let noted = seen.clone();
    prefix.proxy.set(move |_| {
        let reader = reader.lock().unwrap();
        noted
            .lock()
            .unwrap()
            .push(["log", "digest", "old0"].map(|it| reader.read(it).map_err(|it| it.kind())));
        Fate::Pass
    });
    let bytes = pattern(3, 30_000);
    type Step<'a> = &'a dyn Fn(&mut dyn Folder) -> io::Result<()>;
    let steps: [Step; 9] = [
        &|folder| overwrite(folder, "log", &bytes[..20_000]),
        &|folder| folder.replace("digest", b"first"),
        &|folder| append(folder, "log", 20_000, &bytes[20_000..25_000]),
        &|folder| append(folder, "log", 25_000, &bytes[25_000..]),
        &|folder| overwrite(folder, "log", &bytes),
        &|folder| {
            folder.resize("log", 0)?;
            folder.sync_names()?;
            append(folder, "log", 0, &bytes)
        },
        &|folder| folder.resize("log", 7).and_then(|()| folder.sync("log")),
        &|folder| folder.replace("digest", b"second"),
        &|folder| folder.remove("old0"),
    ];
    let now =
        || ["log", "digest", "old0"].map(|it| prefix.reader().read(it).map_err(|it| it.kind()));
    for (number, step) in steps.iter().enumerate() {
        let before = now();
        step(&mut folder).unwrap();
        let (after, seen) = (now(), std::mem::take(&mut *seen.lock().unwrap()));
        assert!(after.iter().all(|file| matches!(file, Ok(_) | Err(ErrorKind::NotFound))));
        assert!(
            seen.len() >= 2 && seen.iter().all(|it| [&before, &after].contains(&it)),
            "{number}"
        );
    }
    assert_eq!(prefix.parts_of("table").len(), 1);
    assert_eq!(now(), [Ok(bytes[..7].into()), Ok(b"second".into()), Err(ErrorKind::NotFound)]);
}

#[test]
fn what_a_failed_sync_leaves_is_deleted_and_nothing_else() {
    let prefix = new_prefix!();
    let neighbour =
        Prefix { name: format!("{}/inner", prefix.name), ..Prefix::on(prefix.server.clone()) };
    neighbour.successor().replace("digest", b"inner").unwrap();
    prefix.ask("PUT", "notes.part", b"an operator's");
    let mut folder = prefix.opened();
    for passing in 0..3 {
        overwrite(&mut folder, "log", b"synced").unwrap();
        let (objects, count) = (prefix.objects().len(), AtomicUsize::new(0));
        prefix.proxy.set(move |_| {
            if count.fetch_add(1, Relaxed) < passing { Fate::Pass } else { Fate::Drop }
        });
        append(&mut folder, "log", 6, b" and more").unwrap_err();
        prefix.proxy.mend();
        assert_mentions(folder.write("log", 15, b"x").unwrap_err(), &["not open"]);
        folder.open().unwrap();
        let expected = if passing == 2 { &b"synced and more"[..] } else { b"synced" };
        assert_eq!((&folder.read("log").unwrap()[..], prefix.objects().len()), (expected, objects));
    }
    assert_eq!(neighbour.reader().read("digest").unwrap(), b"inner");
    assert_eq!(prefix.ask("GET", "notes.part", b""), b"an operator's");
}

#[test]
fn objects_that_are_deleted_under_a_holder_are_missed_and_can_be_written_again() {
    let prefix = new_prefix!();
    let mut folder = prefix.folder(Timing { listing: Duration::ZERO, ..SILENT });
    folder.open().unwrap();
    (0..17).for_each(|number| folder.replace(&format!("{number:02}"), b"bytes").unwrap());
    let whole = contents(&folder);

    prefix.ask("DELETE", &prefix.parts_of("00")[0], b"");
    assert_mentions(folder.replace("digest", b"new").unwrap_err(), &["00.", "is missing"]);
    folder.open().unwrap();
    assert_eq!(folder.list().unwrap()[0], ("00".into(), 0));
    assert_eq!(folder.read("00").unwrap_err().kind(), ErrorKind::InvalidData);
    overwrite(&mut folder, "00", b"bytes").unwrap();

    prefix.ask("DELETE", &prefix.parts_of("table")[0], b"");
    assert_mentions(folder.list().unwrap_err(), &["table", "is missing"]);
    folder.open().unwrap();
    assert!(contents(&folder) == whole && contents(&prefix.reader()) == whole);

    prefix.objects().iter().for_each(|object| drop(prefix.ask("DELETE", object, b"")));
    folder.replace("digest", b"new").unwrap_err();
    folder.open().unwrap();
    assert_eq!(folder.list().unwrap(), []);
}

#[test]
fn a_prefix_that_cannot_be_understood_is_refused_and_left_alone() {
    let (lost_index, damaged, copied) = (new_prefix!(), new_prefix!(), new_prefix!());
    for prefix in [&lost_index, &damaged] {
        prefix.successor().replace("digest", b"precious").unwrap();
    }
    lost_index.ask("DELETE", "index", b"");
    damaged.ask("PUT", "index", &damaged.ask("GET", "index", b"")[..60]);
    copied.ask("PUT", "digest", b"precious");
    for (prefix, expected) in
        [(lost_index, "is missing"), (damaged, "checksum"), (copied, "copy of a backup's folder")]
    {
        let requests = prefix.proxy.record();
        assert_mentions(prefix.folder(SILENT).open().unwrap_err(), &[&prefix.url(), expected]);
        assert_mentions(prefix.reader().list().unwrap_err(), &[expected]);
        assert!(requests.lock().unwrap().iter().all(|request| request.method == "GET"));
    }
}
