use std::fs;
use std::path::{Path, PathBuf};

use kv_backup::{DiskFolder, Error, Folder, Follower, HeapSide, Log, Progress, Restored, Tuning};
use kv_store::testing::{Heap, MIB, caller, key, pattern, set};
use kv_store::{Expiry, Write};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::model::journaled_heap;

const KEYS: usize = 3000;

fn open(folders: &[&TempDir], pool: &str) -> Result<Log, Error> {
    let open =
        |folder: &&TempDir| Ok(Box::new(DiskFolder::open(folder.path())?) as Box<dyn Folder>);
    Log::open(folders.iter().map(open).collect::<Result<_, Error>>()?, pool)
}

fn follow<'a>(heap: &'a Heap, folders: &[&TempDir]) -> Follower<'a> {
    let (log, tuning) = (open(folders, "pool").unwrap(), Tuning::new(8 * MIB, 3.0));
    let mut follower = Follower::new(log, &heap.store, caller(2).owner, tuning).unwrap();
    settle(&mut follower);
    follower
}

fn settle(follower: &mut Follower<'_>) {
    follower.round().unwrap();
    while follower.has_pending_work() {
        follower.round().unwrap();
    }
}

fn filled(folders: &[&TempDir]) -> Heap {
    let heap = journaled_heap(false, 1);
    let mut follower = follow(&heap, folders);
    for number in 0..KEYS {
        heap.with_writer(1, |writer| set(writer, &key(number), &pattern(number, 300)));
        if number % 100 == 99 {
            follower.round().unwrap();
        }
    }
    drop(follower);
    heap
}

fn restore(folders: &[&TempDir]) -> Result<Heap, Error> {
    restore_reporting(folders, drop)
}

fn restore_reporting(folders: &[&TempDir], report: impl FnMut(Progress)) -> Result<Heap, Error> {
    let heap = journaled_heap(false, rand::random());
    assert_eq!(
        open(folders, "pool")?.restore(&heap.store, &caller(1), drop, report)?,
        Restored::Whole
    );
    heap.assert_sound();
    Ok(heap)
}

#[track_caller]
fn assert_whole(heap: &Heap) {
    assert!((0..KEYS).all(|number| heap.value(&key(number)) == Some(pattern(number, 300))));
}

/// The segments in order, and then the digest.
fn files(folder: &TempDir) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| !path.ends_with("history") && !path.ends_with("reserve"));
    let mut files: Vec<_> = paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect();
    files.sort();
    files
}

fn flip(path: &Path, at: impl Fn(usize) -> usize) {
    let mut bytes = fs::read(path).unwrap();
    let at = at(bytes.len());
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

fn folder() -> TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap()
}

const HARMS: [fn(&Path); 4] = [
    |path| flip(path, |_| 3),
    |path| flip(path, |len| len / 2),
    |path| flip(path, |len| len - 64),
    |path| fs::remove_file(path).unwrap(),
];

#[test]
fn damage_is_reported_by_file_and_nothing_is_changed() {
    let only = folder();
    filled(&[&only]);
    assert!(files(&only).len() > 4);
    for ((path, bytes), harm) in files(&only).iter().flat_map(|file| HARMS.map(|harm| (file, harm)))
    {
        harm(path);
        let harmed = files(&only);
        let error = restore(&[&only]).err().expect("the damage went unnoticed").to_string();
        assert!(error.contains("damaged") && error.contains(path.to_str().unwrap()), "{error}");
        assert!(files(&only) == harmed);
        fs::write(path, bytes).unwrap();
    }
    assert_whole(&restore(&[&only]).unwrap());
}

#[test]
fn replicas_mend_each_other() {
    for harm in HARMS {
        let [first, second, added] = [(); 3].map(|()| folder());
        filled(&[&first, &second]);
        let both = files(&first).into_iter().zip(files(&second)).enumerate();
        both.for_each(|(index, (a, b))| harm(if index % 2 == 0 { &a.0 } else { &b.0 }));
        let (heap, all) = (journaled_heap(false, 2), [&first, &second, &added]);
        let mut log = open(&all, "pool").unwrap();
        log.restore(&heap.store, &caller(1), drop, drop).unwrap();
        let mut follower =
            Follower::new(log, &heap.store, caller(2).owner, Tuning::new(8 * MIB, 3.0)).unwrap();
        settle(&mut follower);
        drop(follower);
        all.into_iter().for_each(|alone| assert_whole(&restore(&[alone]).unwrap()));
    }
}

#[test]
fn a_torn_tail_is_cut_off() {
    let only = folder();
    filled(&[&only]);
    let (path, bytes) = files(&only).into_iter().nth_back(1).unwrap();
    fs::write(&path, [&bytes[..], &[7; 1000]].concat()).unwrap();
    let heap = restore(&[&only]).unwrap();
    assert_whole(&heap);
    follow(&heap, &[&only]);
    assert!(fs::read(&path).unwrap() == bytes);
}

#[test]
fn a_log_that_is_older_than_its_heap_is_left_alone() {
    let only = folder();
    let (heap, old) = (filled(&[&only]), files(&only));
    heap.with_writer(1, |writer| writer.delete(&key(0), None).unwrap().unwrap());
    follow(&heap, &[&only]);
    old.into_iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    let (log, put_back) = (open(&[&only], "pool").unwrap(), files(&only));
    assert!(matches!(log.check_heap(&HeapSide::of(&heap.store)), Err(Error::Conflict(_))));
    let tuning = Tuning::new(8 * MIB, 3.0);
    let mut follower = Follower::new(log, &heap.store, caller(2).owner, tuning).unwrap();
    assert!(matches!(follower.round(), Err(Error::Conflict(_))));
    assert!(files(&only) == put_back);
}

#[test]
fn what_is_not_this_pools_is_refused() {
    let (ours, foreign) = (folder(), folder());
    let heap = filled(&[&ours]);
    assert!(matches!(open(&[&ours], "other"), Err(Error::OtherPool(..))));
    assert!(matches!(open(&[&ours, &ours], "pool"), Err(Error::InUse(_))));
    let successor = restore(&[&ours]).unwrap();
    let mut follower = follow(&successor, &[&ours]);
    successor.with_writer(1, |writer| set(writer, &key(0), b"later"));
    follower.round().unwrap();
    drop(follower);
    assert!(matches!(
        open(&[&ours], "pool").unwrap().check_heap(&HeapSide::of(&heap.store)),
        Err(Error::Conflict(_))
    ));
    fs::write(foreign.path().join("digest"), "of something else").unwrap();
    assert!(matches!(open(&[&foreign], "pool"), Err(Error::Foreign(_))));
}

#[test]
fn a_delayed_flush_and_the_cas_tokens_carry_over() {
    let only = folder();
    let heap = filled(&[&only]);
    heap.with_writer(1, |writer| writer.flush(Expiry::In(10)).unwrap());
    follow(&heap, &[&only]);
    let lost = heap.with_writer(1, |writer| set(writer, &key(0), b"lost"));
    let restored = restore(&[&only]).unwrap();
    assert_eq!(restored.item(&key(1)).unwrap().0.cas, heap.item(&key(1)).unwrap().0.cas);
    assert!(restored.with_writer(1, |writer| set(writer, &key(0), b"new")).cas > lost.cas);
    restored.wait(10);
    assert!(restored.keys().is_empty());
}

/// Each call moves this thread to its next CPU.
fn cpu_hopper() -> impl FnMut() {
    let (us, mut only) = (Pid::from_raw(0), CpuSet::new());
    let allowed = sched_getaffinity(us).unwrap();
    let mut cpus = (0..CpuSet::count()).filter(move |&cpu| allowed.is_set(cpu).unwrap()).cycle();
    move || {
        let cpu = cpus.next().unwrap();
        only.set(cpu).and_then(|()| sched_setaffinity(us, &only)).and(only.unset(cpu)).unwrap();
    }
}

#[test]
fn a_store_that_was_full_fits_again_though_the_restore_changes_cpus() {
    let mut hop = cpu_hopper();
    for value_bytes in [10, 300, 1000, 2000, 50_000] {
        let (only, heap) = (folder(), journaled_heap(false, 1));
        let (mut follower, mut stored) = (follow(&heap, &[&only]), 0);
        let mut scratch = vec![0; kv_store::SCRATCH_BYTES];
        let writer = heap.store.writer(&caller(1), &mut scratch).without_waiting();
        loop {
            match writer.set(&key(stored), &vec![1; value_bytes], &Write::default()) {
                Ok(_) => stored += 1,
                Err(kv_store::Error::OutOfMemory) => break,
                Err(_) => follower.round().unwrap(),
            }
        }
        follower.round().unwrap();
        drop(follower);
        assert_eq!(restore_reporting(&[&only], |_| hop()).unwrap().keys().len(), stored);
    }
}

#[test]
fn a_flush_that_fired_while_the_machine_was_down_holds_after_later_restores() {
    let only = folder();
    drop(filled(&[&only]));
    let reboot = |seconds, id| {
        let heap = journaled_heap(false, id);
        heap.wait(seconds);
        open(&[&only], "pool").unwrap().restore(&heap.store, &caller(1), drop, drop).unwrap();
        heap
    };
    for (seconds, id, flushes) in [(0, 1000, true), (10, 2048, false)] {
        let heap = reboot(seconds, id);
        let mut follower = follow(&heap, &[&only]);
        heap.with_writer(1, |writer| {
            set(writer, &key(id as usize), b"value");
            flushes.then(|| writer.flush(Expiry::In(5)).unwrap());
        });
        follower.round().unwrap();
    }
    assert_eq!(reboot(20, 3).keys(), [key(2048)]);
}

#[test]
fn a_heap_that_is_put_back_into_service_acknowledges_nothing_early() {
    let heap = journaled_heap(false, 1);
    let journal = heap.store.journal().unwrap();
    heap.store.retire();
    journal.close();
    heap.store.adopt(&kv_store::Origin::of(&heap.file).unwrap(), heap.store.settings(), 1).unwrap();
    assert!(journal.redeem(journal.ticket(Default::default())).is_pending());
}
