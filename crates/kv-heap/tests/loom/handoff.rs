//! A caller and a server, with a mailbox and a socket. Either may lose patience at any moment.
//!
//! Channels stand for the socket. They have no time-out, so a lost wake-up is a deadlock, which
//! fails the test. So does an access to the mailbox that is not ordered with the other side's.

use kv_heap::{Handoff, Stage};
use loom::cell::UnsafeCell;
use loom::sync::Arc;
use loom::sync::mpsc::{Receiver, Sender, channel};
use loom::thread;

const HANG_UP: u32 = 0;

#[derive(Default)]
struct Mailbox {
    handoff: Handoff,
    bytes: UnsafeCell<u32>,
}

impl Mailbox {
    fn read(&self) -> u32 {
        // SAFETY: loom fails the test if the accesses are not ordered.
        self.bytes.with(|bytes| unsafe { *bytes })
    }

    fn write(&self, number: u32) {
        // SAFETY: as above.
        self.bytes.with_mut(|bytes| unsafe { *bytes = number });
    }
}

fn answer_to(call: u32) -> u32 {
    call + 100
}

/// Returns the calls that it has carried out.
fn serve(mailbox: &Mailbox, calls: &Receiver<u32>, answers: &Sender<u32>) -> Vec<u32> {
    let (mut done, mut late) = (Vec::new(), None);
    loop {
        let call = late.take().unwrap_or_else(|| calls.recv().unwrap());
        if call == HANG_UP {
            return done;
        }
        done.push(call);
        mailbox.handoff.open();
        answers.send(answer_to(call)).unwrap();
        while late.is_none() && mailbox.handoff.take() {
            let call = mailbox.read();
            mailbox.write(answer_to(call));
            if mailbox.handoff.answer() { done.push(call) } else { late = Some(call) }
        }
        mailbox.handoff.close();
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Way {
    Socket,
    Withdrawn,
    Mailbox,
    AnsweredLate,
}

fn call(mailbox: &Mailbox, calls: &Sender<u32>, answers: &Receiver<u32>, call: u32) -> (u32, Way) {
    let over_socket = |way| {
        mailbox.handoff.close();
        calls.send(call).unwrap();
        (answers.recv().unwrap(), way)
    };
    if mailbox.handoff.stage() != Some(Stage::Open) {
        return over_socket(Way::Socket);
    }
    mailbox.write(call);
    if !mailbox.handoff.post() {
        return over_socket(Way::Socket);
    }
    if !matches!(mailbox.handoff.stage(), Some(Stage::Open | Stage::Closed)) {
        if mailbox.handoff.withdraw() {
            return over_socket(Way::Withdrawn);
        }
        if mailbox.handoff.stop_watching() {
            return (answers.recv().unwrap(), Way::AnsweredLate);
        }
    }
    (mailbox.read(), Way::Mailbox)
}

#[test]
fn each_call_is_carried_out_once_and_gets_its_own_answer() {
    static WAYS: std::sync::Mutex<std::collections::BTreeSet<Way>> =
        std::sync::Mutex::new(std::collections::BTreeSet::new());
    loom::model(|| {
        let mailbox = Arc::new(Mailbox::default());
        let ((calls, incoming), (outgoing, answers)) = (channel(), channel());
        let for_server = mailbox.clone();
        let server = thread::spawn(move || serve(&for_server, &incoming, &outgoing));
        for number in 1..=3 {
            let (answer, way) = call(&mailbox, &calls, &answers, number);
            assert_eq!(answer, answer_to(number));
            WAYS.lock().unwrap().insert(way);
        }
        calls.send(HANG_UP).unwrap();
        assert_eq!(server.join().unwrap(), [1, 2, 3]);
    });
    let ways = Vec::from_iter(WAYS.lock().unwrap().clone());
    assert_eq!(ways, [Way::Socket, Way::Withdrawn, Way::Mailbox, Way::AnsweredLate]);
}
