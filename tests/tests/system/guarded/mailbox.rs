//! Guarded calls through the mailbox, from real clients and from ones that break its rules.

use std::fs::File;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use kv_control::{
    Call, Channel, Folder, Greeting, LinkFile, Mailbox, Refusal, Reply, Request, Role,
};
use kv_heap::Stage;
use kv_store::{Expiry, Superblock, Write};
use kv_tests::{Daemon, PATIENCE, pattern, wait_until};
use libkv_client::Error;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::signal::Signal;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

// The layout, as docs/formats.md gives it.
const STAGE_AT: u64 = 65536;
const LENGTHS_AT: u64 = STAGE_AT + 8;
const MESSAGE_AT: u64 = STAGE_AT + 16;
const CPU_AT: u64 = STAGE_AT + 252;
const PAYLOAD_AT: u64 = STAGE_AT + 256;
const FILE_BYTES: u64 = 96 << 10;

const HARMLESS: Call = Call::Delete { cas: None };

/// A link that is driven by hand.
struct RawLink {
    socket: UnixStream,
    file: File,
    mailbox: Mailbox,
}

fn link_with(daemon: &Daemon, role: Role, file: &OwnedFd) -> UnixStream {
    let socket = UnixStream::connect(Folder::at(&daemon.dir()).socket()).unwrap();
    let request = Request::Link {
        greeting: Greeting::new("default", role, false),
        heap_id: Superblock::read(&File::open(daemon.heap()).unwrap()).unwrap().id,
        lock_timeout_micros: PATIENCE.as_micros() as u64,
    };
    Channel::new(&socket, PATIENCE).send(&request, [&[], &[]], &[file.as_fd()]).unwrap();
    socket
}

fn message(call: Call, key_bytes: usize, room: usize) -> Vec<u8> {
    postcard::to_allocvec(&(call, key_bytes, room)).unwrap()
}

fn set() -> Call {
    Call::Set(Write::default())
}

impl RawLink {
    fn open(daemon: &Daemon, role: Role) -> Self {
        let (LinkFile { mailbox, .. }, file) = LinkFile::create().unwrap();
        let socket = link_with(daemon, role, &file);
        let link = Self { socket, file: file.into(), mailbox: mailbox.unwrap() };
        // On no CPU at all, we are polled even if the machine has only one.
        link.put(CPU_AT, &[0xff; 4]);
        link
    }

    fn put(&self, offset: u64, bytes: &[u8]) {
        self.file.write_all_at(bytes, offset).unwrap();
    }

    fn stage(&self) -> Option<Stage> {
        self.mailbox.handoff().stage()
    }

    fn send(&self, call: Call, key: &[u8], room: usize) -> io::Result<()> {
        let request = Request::Call { call, key_bytes: key.len(), room };
        Channel::new(&self.socket, PATIENCE).send(&request, [key, &[]], &[])
    }

    fn receive(&self) -> io::Result<Option<Reply>> {
        let channel = Channel::new(&self.socket, PATIENCE);
        let frame = channel.receive()?;
        channel.read(&mut vec![0; frame.payload_bytes])?;
        Ok(frame.message)
    }

    /// Calls in quick succession make the bookkeeper poll. False if it has hung up.
    fn look_busy(&self) -> bool {
        (0..8).all(|_| self.send(HARMLESS, b"absent", 0).is_ok())
            && (0..8).all(|_| self.receive().is_ok())
    }

    /// Posts without waiting for the mailbox to open.
    fn post(&self, message: &[u8], payload: &[u8], lengths: [usize; 2]) {
        // After a call it polls for a moment, and might then close the mailbox over our post.
        wait_until("it is closed", || self.stage() == Some(Stage::Closed));
        self.put(MESSAGE_AT, message);
        self.put(PAYLOAD_AT, payload);
        self.put(LENGTHS_AT, lengths.map(|len| (len as u32).to_le_bytes()).as_flattened());
        self.put(STAGE_AT, &[Stage::Posted as u8]);
    }

    /// False if the bookkeeper hangs up instead.
    fn is_answered(&self) -> bool {
        let mut is_linked = true;
        wait_until("it has dealt with the call", || {
            is_linked = self.look_busy();
            !is_linked || matches!(self.stage(), Some(Stage::Open | Stage::Closed))
        });
        is_linked
    }
}

#[track_caller]
fn assert_unharmed(daemon: &Daemon) {
    daemon.options().guarded(true).attach().unwrap().set("other", "value").unwrap();
    assert!(!daemon.log().contains("panicked"), "{}", daemon.log());
    daemon.assert_sound();
}

#[test]
fn a_full_mailbox_is_carried_there_and_back() {
    let daemon = Daemon::start("-m8");
    let (link, payload) =
        (RawLink::open(&daemon, Role::Guarded), pattern(1, Mailbox::PAYLOAD_BYTES));
    let ((key, value), call) = (payload.split_at(3), message(set(), 3, 0));
    link.post(&call, &payload, [call.len(), payload.len()]);
    assert!(link.is_answered());
    assert_eq!(daemon.attach().get(key).unwrap().unwrap().value, value);
    for room in [value.len() - 1, value.len()] {
        link.put(PAYLOAD_AT, &vec![0; payload.len()]);
        let (call, mut out) = (message(Call::GetAndTouch(Expiry::Never), 3, room), vec![0; room]);
        link.post(&call, key, [call.len(), key.len()]);
        assert!(link.is_answered());
        let done = link.mailbox.read_answer(&mut out).unwrap().unwrap().unwrap();
        assert_eq!((done.item.len, out == value), (value.len(), room == value.len()));
    }
}

#[test]
fn a_call_that_lies_ends_its_link_and_nothing_else() {
    let daemon = Daemon::start("-m8");
    let (sound, most) = (message(set(), 3, 0), Mailbox::PAYLOAD_BYTES);
    let whole = |message: Vec<u8>| ([message.len(), 8], message);
    let lies = [
        ([sound.len(), most + 1], sound.clone()),
        ([sound.len(), u32::MAX as usize], sound.clone()),
        ([sound.len(), 2], sound.clone()),
        ([sound.len() - 1, 8], sound.clone()),
        ([237, 8], sound.clone()),
        ([u32::MAX as usize, 8], sound.clone()),
        whole(message(set(), usize::MAX, 0)),
        whole(message(set(), 3, most + 1)),
        whole(message(Call::GetAndTouch(Expiry::Never), 3, usize::MAX)),
        whole(vec![0x7f; 20]),
        whole(vec![]),
    ];
    for (lengths, message) in lies {
        let link = RawLink::open(&daemon, Role::Guarded);
        link.post(&message, b"keyvalue", lengths);
        assert!(!link.is_answered(), "{lengths:?} {message:?}");
    }
    assert_eq!(daemon.attach().keys().count(), 0);
    assert_unharmed(&daemon);
}

#[test]
fn a_read_only_clients_mailbox_is_never_read() {
    let daemon = Daemon::start("-m8");
    let (link, call) = (RawLink::open(&daemon, Role::ReadOnly), message(set(), 3, 0));
    link.post(&call, b"keyvalue", [call.len(), 8]);
    assert!(!link.is_answered());
    assert_eq!((link.stage(), daemon.attach().keys().count()), (Some(Stage::Posted), 0));
}

#[test]
fn a_file_that_could_raise_sigbus_is_refused() {
    let daemon = Daemon::start("-m8");
    let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
    for (len, seals) in [(FILE_BYTES, libc::F_SEAL_GROW), (STAGE_AT - 1, libc::F_SEAL_SHRINK)] {
        // SAFETY: the name is valid, and the descriptor is new.
        let file: File = unsafe {
            let number = libc::memfd_create(c"test".as_ptr(), flags);
            assert_eq!(libc::ftruncate(number, len as i64), 0);
            assert_eq!(libc::fcntl(number, libc::F_ADD_SEALS, seals), 0);
            std::os::fd::FromRawFd::from_raw_fd(number)
        };
        let socket = link_with(&daemon, Role::Guarded, &file.into());
        let reply = Channel::new(&socket, PATIENCE).receive().unwrap().message;
        assert!(matches!(reply, Some(Reply::Refused(Refusal::Failed(_)))), "{reply:?}");
    }
}

#[test]
fn a_call_does_not_land_long_after_its_client_has_gone() {
    let daemon = Daemon::start("-m8");
    daemon.attach().set("large", pattern(1, 1_000_000)).unwrap();
    let link = RawLink::open(&daemon, Role::Guarded);
    // An answer that we do not read holds the bookkeeper just after it has opened the mailbox.
    wait_until("it is held with the mailbox open", || {
        let call = Call::GetAndTouch(Expiry::Never);
        link.send(HARMLESS, b"absent", 0).and(link.send(call, b"large", 1 << 20)).unwrap();
        link.receive().unwrap();
        Channel::new(&link.socket, PATIENCE).wait_readable().unwrap();
        link.mailbox.post(set(), [b"key", b"value"], 0) || link.receive().is_err()
    });
    link.socket.shutdown(Shutdown::Write).unwrap();
    thread::sleep(Duration::from_millis(5));
    while link.receive().is_ok() {}
    assert_eq!((link.stage(), daemon.attach().get("key").unwrap()), (Some(Stage::Posted), None));
}

/// Changes the file at any moment, and keeps posting.
fn vandalise(link: &RawLink, rng: &mut impl Rng) {
    match rng.random_range(0..40) {
        0 => {
            let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            fallocate(&link.file, flags, 0, FILE_BYTES as i64).unwrap();
        }
        1 => assert!(link.file.set_len(rng.random_range(0..FILE_BYTES)).is_err()),
        2 => link.file.set_len(1 << 40).unwrap(),
        // No byte may make a flush of the call, which is any guarded client's right.
        3 => link.put(MESSAGE_AT + rng.random_range(1..12), &[rng.random()]),
        4 => link.put(STAGE_AT + rng.random_range(0..16), &[rng.random()]),
        5 => link.put(rng.random_range(0..64) * 8, &rng.random::<[u8; 8]>()),
        6..12 => link.put(PAYLOAD_AT + rng.random_range(0..100), &rng.random::<[u8; 8]>()),
        _ => {
            link.put(CPU_AT, &[0xff; 4]);
            link.mailbox.handoff().open();
            link.mailbox.post(set(), [b"vandal", &[7; 100]], 0);
        }
    }
}

#[test]
fn a_client_that_scribbles_and_floods_harms_nobody() {
    let daemon = Daemon::start("-m64");
    let mut honest = daemon.new_worker();
    honest.order("attach guarded; set counter 0");
    honest.tell("load incr counter 2000");
    let mut rng = SmallRng::seed_from_u64(1);
    wait_until("the honest client is done, and the vandal has been served", || {
        let link = RawLink::open(&daemon, Role::Guarded);
        thread::scope(|scope| {
            let caller = scope.spawn(|| (0..20).all(|_| link.look_busy()));
            while !caller.is_finished() {
                vandalise(&link, &mut rng);
            }
        });
        honest.has_replied() && daemon.stat("cmd_set") > 20
    });
    assert_eq!([honest.hear(), honest.ask("get counter")], ["ok", "2000"]);
    assert_unharmed(&daemon);
}

#[test]
fn no_call_is_lost_or_repeated_while_the_bookkeeper_is_stopped_killed_and_resized() {
    let mut daemon = Daemon::start("-m8");
    let client = daemon.options().guarded(true).bookkeeper_timeout(PATIENCE).attach().unwrap();
    client.set("counter", "0").unwrap();
    let successes = AtomicU64::new(0);
    let cause_mishaps = || {
        for round in 0..15 {
            let before = successes.load(Relaxed);
            wait_until("calls succeed", || successes.load(Relaxed) > before + 200);
            match round % 5 {
                0 => daemon.revive(),
                1 => _ = daemon.kvctl(&format!("config set memory-limit {}", 9 + round)).success(),
                _ => {
                    daemon.process().stop();
                    daemon.process().signal(Signal::SIGCONT);
                }
            }
        }
        // The bookkeeper ends with the thread that started it.
        assert_unharmed(&daemon);
    };
    thread::scope(|scope| {
        let (mishaps, mut last, mut in_doubt) = (scope.spawn(cause_mishaps), 0, 0);
        while !mishaps.is_finished() {
            match client.incr("counter", 1) {
                Ok(number) => {
                    let number = number.unwrap();
                    assert!((1..=1 + in_doubt).contains(&(number - last)), "{last} then {number}");
                    (last, in_doubt) = (number, 0);
                    successes.fetch_add(1, Relaxed);
                }
                Err(Error::Interrupted) => in_doubt += 1,
                Err(_) => thread::sleep(Duration::from_millis(1)),
            }
        }
    });
}

#[test]
fn both_sides_sleep_for_good_once_the_calls_end() {
    let mut daemon = Daemon::start("-m8");
    let mut worker = daemon.new_worker();
    worker.order("attach guarded; set counter 0; load incr counter 2000");
    let keeper = &*daemon.process();
    let threads = || {
        let of_both =
            |field| keeper.of_each_thread(field).chain(worker.process.of_each_thread(field));
        let figures = of_both("State").zip(of_both("voluntary_ctxt_switches"));
        let named = of_both("Name").zip(figures);
        Vec::from_iter(named.filter(|(name, _)| name == "control" || name == "kv-worker"))
    };
    wait_until("neither has run for a while", || {
        let before = threads();
        thread::sleep(Duration::from_millis(200));
        let is_asleep = before.iter().all(|(_, (state, _))| state.starts_with('S'));
        before.len() == 2 && is_asleep && threads() == before
    });
}
