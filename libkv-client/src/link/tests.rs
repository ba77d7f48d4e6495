//! The test plays the bookkeeper, so that each mishap comes at just the step that it names.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::thread;

use kv_control::{Done, Folder};
use kv_store::Expiry;
use kv_tests::{PATIENCE, wait_until};

use super::*;
use crate::Options;

const CALL: Call = Call::GetAndTouch(Expiry::Never);

struct Keeper {
    socket: UnixStream,
    mailbox: Mailbox,
}

fn origin(timeout: Duration) -> Origin {
    let options = Options::new().lock_timeout(Duration::ZERO).bookkeeper_timeout(timeout);
    let folder = Folder::at("/nonexistent".as_ref());
    let path = folder.heap("default");
    Origin { options, folder, path, temporary: None, gate: kv_gate::Gate::ABSENT, no_keys: None }
}

fn answer() -> Answer {
    Ok(Ok(Done { number: 7, ..Done::default() }))
}

/// The mailbox is open.
fn linked() -> (Link, Keeper) {
    let (LinkFile { report, mailbox }, file) = LinkFile::create().unwrap();
    let (ours, theirs) = UnixStream::pair().unwrap();
    let socket = KeptFd::copy_of(&OwnedFd::from(ours)).unwrap();
    let keeper =
        Keeper { socket: theirs, mailbox: LinkFile::open(&file).unwrap().mailbox.unwrap() };
    keeper.mailbox.handoff().open();
    (Link { socket, mailbox, report, woke_at: 0, keeper_id: 0 }, keeper)
}

/// The bookkeeper has taken a call from the mailbox.
fn in_mid_call() -> (Link, Keeper) {
    let (link, keeper) = linked();
    let mailbox = link.mailbox.as_ref().unwrap();
    assert!(mailbox.post(CALL, [b"key", b""], 5));
    assert_eq!(keeper.mailbox.take(&mut Vec::new()).unwrap().unwrap().call, CALL);
    assert!(is_taken_soon(mailbox));
    (link, keeper)
}

fn collect(link: &Link, timeout: Duration) -> Option<(Answer, [u8; 5])> {
    let mut out = [0; 5];
    Some((link.collect(link.mailbox.as_ref().unwrap(), &origin(timeout), &mut out)?, out))
}

/// As the host program might, it puts another file under the socket's number.
fn lose_socket(link: &Link) {
    use std::os::fd::AsRawFd;
    let other = std::fs::File::open("/dev/null").unwrap();
    // SAFETY: the link checks its descriptor before each use.
    assert!(unsafe { libc::dup2(other.as_raw_fd(), link.socket.get().unwrap().0.as_raw_fd()) } > 0);
}

#[test]
fn a_call_that_is_not_taken_goes_over_the_socket_and_only_there() {
    let too_long = vec![0; Mailbox::PAYLOAD_BYTES + 1];
    for (value, room) in [(&[][..], 0), (&too_long, 0), (&[], too_long.len())] {
        let (link, keeper) = linked();
        thread::scope(|scope| {
            scope.spawn(|| {
                let channel = Channel::new(&keeper.socket, PATIENCE);
                let frame = channel.receive::<Request>().unwrap();
                assert_eq!(frame.message, Some(Request::Call { call: CALL, key_bytes: 0, room }));
                channel.read(&mut vec![0; value.len()]).unwrap();
                channel.send(&Reply::Answer(answer()), [&[], &[]], &[]).unwrap();
            });
            let result = link.call(&origin(PATIENCE), CALL, [b"", value], &mut vec![0; room]);
            assert_eq!(result.ok(), Some(answer()));
        });
        assert_eq!(keeper.mailbox.handoff().stage(), Some(Stage::Closed));
    }
}

#[test]
fn a_call_that_a_dead_bookkeeper_has_not_taken_may_be_sent_again() {
    let (link, _) = linked();
    let result = link.call(&origin(PATIENCE), CALL, [b"key", b""], &mut []);
    assert!(matches!(result, Err(Broken::Unsent)));
}

#[test]
fn one_that_it_has_taken_is_given_up() {
    let (link, keeper) = in_mid_call();
    // Left unread, this turns the hang-up into a reset, which on the socket means "not sent".
    assert!(link.wake());
    drop(keeper);
    assert_eq!(collect(&link, 2 * PATIENCE), None);
}

#[test]
fn so_is_one_that_a_stopped_bookkeeper_has_taken() {
    for has_socket in [true, false] {
        let (link, _keeper) = in_mid_call();
        if !has_socket {
            lose_socket(&link);
        }
        assert_eq!(collect(&link, Duration::from_millis(5)), None);
    }
}

#[test]
fn an_answer_outlives_the_bookkeeper() {
    let (link, keeper) = in_mid_call();
    assert!(keeper.mailbox.answer(&answer(), b"value"));
    keeper.mailbox.handoff().close();
    drop(keeper);
    assert_eq!(collect(&link, PATIENCE), Some((answer(), *b"value")));
}

#[test]
fn a_late_answer_comes_over_the_socket() {
    let (link, keeper) = in_mid_call();
    thread::scope(|scope| {
        scope.spawn(|| {
            wait_until("it sleeps", || keeper.mailbox.handoff().stage() == Some(Stage::Unwatched));
            assert!(!keeper.mailbox.answer(&answer(), b"wrong"));
            let channel = Channel::new(&keeper.socket, PATIENCE);
            channel.send(&Reply::Answer(answer()), [b"value", &[]], &[]).unwrap();
        });
        assert_eq!(collect(&link, PATIENCE), Some((answer(), *b"value")));
    });
}

#[test]
fn an_answer_needs_no_socket() {
    let (link, keeper) = in_mid_call();
    lose_socket(&link);
    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(5 * NAP);
            assert!(keeper.mailbox.answer(&answer(), b"value"));
        });
        assert_eq!(collect(&link, PATIENCE), Some((answer(), *b"value")));
    });
}
