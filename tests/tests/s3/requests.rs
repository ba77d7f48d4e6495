//! Retries, timeouts, listings, TLS, and what errors say.

use std::collections::HashSet;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use kv_backup::Folder;
use kv_s3::{Address, S3Folder, Timing};
use kv_tests::assert_mentions;

use crate::prefix::{SILENT, access, append, assert_no_secrets, contents, overwrite, variables};
use crate::proxy::Fate;

#[test]
fn every_kind_of_request_is_tried_again_after_a_passing_fault() {
    let faults: [fn() -> Fate; 6] = [
        || Fate::Drop,
        || Fate::LoseAnswer,
        || Fate::Refuse(500, "InternalError"),
        || Fate::Refuse(503, "SlowDown"),
        || Fate::Refuse(400, "RequestTimeout"),
        || Fate::Refuse(409, "ConditionalRequestConflict"),
    ];
    for fault in faults {
        let (prefix, count) = (new_prefix!(), AtomicUsize::new(0));
        prefix
            .proxy
            .set(move |_| if count.fetch_add(1, Relaxed) % 3 < 2 { fault() } else { Fate::Pass });
        let mut folder = prefix.opened();
        overwrite(&mut folder, "log", b"one").unwrap();
        append(&mut folder, "log", 3, b" two").unwrap();
        assert_eq!(contents(&folder), [("log".into(), b"one two".into())].into());
        assert_eq!(prefix.parts_of("log").len(), 1);
    }
}

#[test]
fn a_write_of_the_index_that_arrives_after_its_failure_was_reported_does_no_harm() {
    for arrives_before_opening in [true, false] {
        let prefix = new_prefix!();
        let mut folder = prefix.opened();
        folder.replace("digest", b"old").unwrap();
        let held_up = Arc::new(Mutex::new(None));
        let slot = held_up.clone();
        prefix.proxy.set(move |request| {
            if !request.writes_index() {
                return Fate::Pass;
            }
            *slot.lock().unwrap() = Some(request.clone());
            Fate::Drop
        });
        folder.replace("digest", b"new").unwrap_err();
        let (late, port) = (held_up.lock().unwrap().take().unwrap(), prefix.server.port);
        if arrives_before_opening {
            late.send_to(port).unwrap();
        }
        // Otherwise it lands between the reading of the index and its writing.
        prefix.proxy.set(move |request| {
            if request.writes_index() {
                late.send_to(port).unwrap();
            }
            Fate::Pass
        });
        folder.open().unwrap();
        let expected = if arrives_before_opening { b"new" } else { b"old" };
        assert_eq!(folder.read("digest").unwrap(), expected);
        assert_eq!(contents(&prefix.reader()), contents(&folder));
        assert_eq!(prefix.parts_of("digest").len(), 1);
    }
}

#[test]
fn a_lasting_fault_ends_with_its_cause_and_no_secret() {
    let prefix = new_prefix!();
    let mut variables = variables(prefix.proxy.port);
    variables.insert("AWS_SESSION_TOKEN", "session-token".into());
    let faults: [(fn() -> Fate, _, _); 6] = [
        (|| Fate::Refuse(403, "AccessDenied"), 1..=1, "403 AccessDenied: Not [hidden] today"),
        (|| Fate::Refuse(301, "PermanentRedirect"), 1..=1, "301 PermanentRedirect"),
        (|| Fate::Refuse(404, "NotAnS3Server"), 1..=1, "404 NotAnS3Server"),
        (|| Fate::Refuse(503, "SlowDown"), 4..=4, "503 SlowDown"),
        (|| Fate::Drop, 4..=4, "gave no answer"),
        (|| Fate::Hang, 1..=2, "timed out"),
    ];
    for (fault, attempts, expected) in faults {
        let count = Arc::new(AtomicUsize::new(0));
        let its_count = count.clone();
        prefix.proxy.set(move |request| {
            assert!(request.query.contains("X-Amz-Security-Token=session-token"));
            its_count.fetch_add(1, Relaxed);
            fault()
        });
        let stall =
            if matches!(fault(), Fate::Hang) { Duration::from_millis(300) } else { SILENT.stall };
        let folder =
            S3Folder::new(&prefix.address(), &access(&variables), Timing { stall, ..SILENT });
        let error = folder.unwrap().open().unwrap_err();
        assert_mentions(&error, &[&prefix.url(), expected]);
        assert_no_secrets(&format!("{error} {error:?}"));
        assert!(attempts.contains(&count.load(Relaxed)), "{expected}: {count:?}");
    }
}

#[test]
fn the_real_server_s_refusals_are_passed_on() {
    let prefix = new_prefix!();
    for (url, wrong, expected) in [
        ("s3://no-such-bucket/x".into(), "UNUSED", "NoSuchBucket"),
        (prefix.url(), "AWS_SECRET_ACCESS_KEY", "SignatureDoesNotMatch"),
        (prefix.url(), "AWS_ACCESS_KEY_ID", "InvalidAccessKeyId"),
    ] {
        let mut variables = variables(prefix.server.port);
        variables.insert(wrong, "mistaken".into());
        let address = Address::parse(url.as_ref()).unwrap();
        let error = S3Folder::new(&address, &access(&variables), SILENT).unwrap().open();
        assert_mentions(error.unwrap_err(), &[&url, expected]);
    }
}

#[test]
fn a_listing_is_followed_to_its_last_page() {
    let mut prefix = new_prefix!();
    prefix.name += "/a b+ü%&=";
    let mut folder = prefix.opened();
    (0..9).for_each(|number| folder.replace(&number.to_string(), b"bytes").unwrap());
    let (whole, pages) = (contents(&folder), Arc::<Mutex<HashSet<String>>>::default());
    let asked = pages.clone();
    prefix.proxy.set(move |request| {
        if request.lists() {
            request.remove_signature();
            request.query += "&max-keys=2";
            // S3 can answer 200 with a body that is no listing.
            if asked.lock().unwrap().insert(request.query.clone()) {
                return Fate::Refuse(200, "InternalError");
            }
        }
        Fate::Pass
    });
    folder.open().unwrap();
    assert!(whole.len() == 9 && contents(&folder) == whole);
    assert_eq!(pages.lock().unwrap().len(), 6);
}

#[test]
fn over_tls_only_a_trusted_server_is_used() {
    let prefix = new_prefix!();
    let mut variables = variables(prefix.server.port);
    variables.insert("AWS_ENDPOINT_URL", format!("https://127.0.0.1:{}", prefix.server.tls_port));
    let mut folder = S3Folder::new(&prefix.address(), &access(&variables), SILENT).unwrap();
    assert_mentions(folder.open().unwrap_err(), &["certificate", "UnknownIssuer"]);

    variables.insert("AWS_CA_BUNDLE", prefix.server.certificate.display().to_string());
    let mut folder = S3Folder::new(&prefix.address(), &access(&variables), SILENT).unwrap();
    folder.open().unwrap();
    let bytes = kv_tests::pattern(5, 3 << 20);
    overwrite(&mut folder, "log", &bytes).unwrap();
    assert!(folder.read("log").unwrap() == bytes);
}
