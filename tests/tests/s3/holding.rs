//! One writer to a prefix.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::Duration;

use kv_backup::{Error, Folder};
use kv_s3::{ReadOnlyS3Folder, S3Folder, Timing};
use kv_tests::{PATIENCE, assert_mentions, pattern, wait_until};

use crate::prefix::{Prefix, SILENT, access, append, contents, overwrite, variables};
use crate::proxy::Fate;

/// Shows often that it lives, and would never take a prefix over.
const LIVELY: Timing =
    Timing { renewal: Duration::from_millis(80), takeover: Duration::MAX, ..SILENT };

fn is_in_use(prefix: &Prefix, timing: Timing) -> bool {
    let access = access(&variables(prefix.server.port));
    ReadOnlyS3Folder::new(&prefix.address(), &access, timing).unwrap().is_in_use().unwrap()
}

#[test]
fn a_second_is_refused_while_the_first_is_idle_and_need_not_wait_once_it_has_stopped() {
    let prefix = new_prefix!();
    let (mut first, mut second) = (prefix.folder(LIVELY), prefix.direct(LIVELY));
    assert!(!is_in_use(&prefix, LIVELY));
    first.open().unwrap();
    first.replace("digest", b"first").unwrap();
    assert!(matches!(second.open(), Err(Error::InUse(path)) if path == *prefix.url()));
    assert!(second.replace("digest", b"second").is_err() && is_in_use(&prefix, LIVELY));
    first.replace("history", b"first").unwrap();
    drop(first);
    assert!(!is_in_use(&prefix, LIVELY));
    second.open().unwrap();
    assert_eq!(second.read("digest").unwrap(), b"first");
}

#[test]
fn closing_gives_up_only_a_prefix_that_it_has_not_written() {
    let prefix = new_prefix!();
    prefix.successor().replace("digest", b"another's").unwrap();
    let mut folder = prefix.folder(LIVELY);
    for writes in [false, true] {
        folder.open().unwrap();
        if writes {
            folder.replace("digest", b"its own").unwrap();
        }
        folder.close();
        assert_eq!(is_in_use(&prefix, LIVELY), writes);
    }
}

#[test]
fn a_long_upload_does_not_make_the_holder_look_dead() {
    let prefix = new_prefix!();
    let mut first = prefix.folder(LIVELY);
    first.open().unwrap();
    let gate = Arc::new(Barrier::new(2));
    let its_gate = gate.clone();
    prefix.proxy.set(move |request| {
        if request.writes_part() {
            its_gate.wait();
            its_gate.wait();
        }
        Fate::Pass
    });
    let upload = thread::spawn(move || first.replace("digest", b"slow"));
    gate.wait();
    let second = prefix.direct(Timing { takeover: PATIENCE, ..LIVELY }).open();
    gate.wait();
    assert!(matches!(second, Err(Error::InUse(_))));
    upload.join().unwrap().unwrap();
}

#[test]
fn of_two_that_start_together_one_gets_the_prefix() {
    for is_new in [true, false] {
        let prefix = new_prefix!();
        if !is_new {
            drop(prefix.successor());
        }
        // Each has read the same index before any writes it.
        let (gate, count) = (Barrier::new(2), AtomicUsize::new(0));
        prefix.proxy.set(move |request| {
            if request.writes_index() && count.fetch_add(1, Relaxed) < 2 {
                gate.wait();
            }
            Fate::Pass
        });
        let mut folders = [(); 2].map(|()| prefix.folder(LIVELY));
        let results = thread::scope(|scope| {
            folders.each_mut().map(|it| scope.spawn(|| it.open())).map(|it| it.join().unwrap())
        });
        let refused = results.iter().filter(|it| matches!(it, Err(Error::InUse(_)))).count();
        assert!(refused == 1 && results.iter().any(Result::is_ok), "{results:?}");
    }
}

/// The holder is stopped just before each of its requests in turn, and goes on after a successor
/// has taken over and written.
#[test]
fn a_holder_that_wakes_after_a_takeover_damages_nothing() {
    let bytes = pattern(4, 300);
    for stop_at in 0.. {
        let prefix = Arc::new(new_prefix!());
        let mut sleeper = prefix.opened();
        overwrite(&mut sleeper, "log", &bytes[..100]).unwrap();
        sleeper.replace("old", b"sleeper's").unwrap();
        prefix.ask("PUT", "log.0000000000000001.part", b"a stray, which opening deletes");

        let taken = Arc::new(Mutex::new(None::<(S3Folder, _)>));
        let (its_prefix, its_taken) = (Arc::downgrade(&prefix), taken.clone());
        let count = AtomicUsize::new(0);
        prefix.proxy.set(move |_| {
            if count.fetch_add(1, Relaxed) == stop_at {
                let mut successor = its_prefix.upgrade().unwrap().successor();
                successor.replace("digest", b"successor's").unwrap();
                let expected = contents(&successor);
                *its_taken.lock().unwrap() = Some((successor, expected));
            }
            Fate::Pass
        });
        let _ = sleeper.open();
        let _ = append(&mut sleeper, "log", 100, &bytes[100..]);
        let _ = sleeper.replace("digest", b"sleeper's");
        let _ = sleeper.remove("old");
        prefix.proxy.mend();

        let Some((mut successor, expected)) = taken.lock().unwrap().take() else {
            return assert!(stop_at >= 12, "{stop_at}");
        };
        sleeper.replace("digest", b"late").unwrap_err();
        assert!(matches!(sleeper.open(), Err(Error::InUse(_))), "{stop_at}");
        drop(sleeper);
        assert!(contents(&prefix.reader()) == expected, "{stop_at}");
        successor.replace("digest", b"still its own").unwrap();
    }
}

#[test]
fn an_idle_holder_notices_its_loss_and_comes_back_only_if_nobody_has_written() {
    let prefix = new_prefix!();
    let mut first = prefix.folder(LIVELY);
    first.open().unwrap();
    first.replace("digest", b"first").unwrap();
    for successor_writes in [false, true] {
        prefix.proxy.set(|_| Fate::Drop);
        let mut successor = prefix.direct(Timing { takeover: 2 * LIVELY.renewal, ..LIVELY });
        wait_until("the last renewal has landed", || successor.open().is_ok());
        if successor_writes {
            successor.replace("digest", b"second").unwrap();
        }
        drop(successor);
        prefix.proxy.mend();
        wait_until("it has noticed", || first.list().is_err());
        match first.open() {
            Ok(()) => assert!(!successor_writes),
            Err(error) => assert_mentions(error, &["taken it over and written"]),
        }
        assert_eq!(first.replace("history", b"first").is_ok(), !successor_writes);
    }
}

#[test]
fn a_server_that_lacks_either_condition_is_refused() {
    for (header, says_so) in [("if-match:", false), ("if-none-match:", false), ("if-match:", true)]
    {
        let prefix = new_prefix!();
        prefix.proxy.set(move |request| {
            request.remove_signature();
            let has_it =
                request.headers.extract_if(.., |line| line.starts_with(header)).count() > 0;
            if has_it && says_so { Fate::Refuse(501, "NotImplemented") } else { Fate::Pass }
        });
        let error = prefix.folder(SILENT).open().unwrap_err();
        assert_mentions(error, &["does not honour conditional writes"]);
        assert_eq!(prefix.objects(), ["probe"]);
    }
}
