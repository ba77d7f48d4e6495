//! Sessions over a heap in this process, driven as a server drives them.

use std::cell::{Cell, RefCell};
use std::task::Poll;

use kv_protocol::{
    Aliases, Exchange, Figures, Host, Login, Pause, Recency, Rules, Session, StatsGroup,
};
use kv_store::testing::{Heap, caller};
use kv_store::{SCRATCH_BYTES, Settings};

use super::{CLOSED, MAX_VALUE_BYTES};

/// More steps than any row takes without needing input.
const MOST_STEPS: usize = 100_000;

/// Its statistics are the group's name, and then what it has been told to do.
#[derive(Default)]
struct RecordingHost {
    calls: RefCell<Figures>,
    is_resizing: Cell<bool>,
}

impl RecordingHost {
    fn record(&self, name: &str, argument: impl ToString) {
        self.calls.borrow_mut().push((name.into(), argument.to_string()));
    }
}

impl Host for RecordingHost {
    fn stats(&self, group: StatsGroup) -> Figures {
        [vec![("group".into(), format!("{group:?}"))], self.calls.take()].concat()
    }

    fn reset_stats(&self) {
        self.record("reset", "yes");
    }

    fn set_verbosity(&self, level: u32) {
        self.record("verbosity", level);
    }

    /// It is ready when it is asked for the second time.
    fn set_memory_limit(&self, mib: u32) -> Poll<Result<(), String>> {
        self.is_resizing.set(!self.is_resizing.get());
        if self.is_resizing.get() {
            return Poll::Pending;
        }
        if mib > 1000 {
            return Poll::Ready(Err("no room\r\nat all".into()));
        }
        self.record("limit", mib);
        Poll::Ready(Ok(()))
    }

    fn shut_down(&self) {
        self.record("shutdown", "yes");
    }

    fn check_password(&self, user: &[u8], password: &[u8]) -> bool {
        (user, password) == (b"app", b"open sesame")
    }
}

pub struct Libkv {
    heap: Heap,
    host: RecordingHost,
    recency: Recency,
    aliases: Aliases,
    rules: Rules,
}

impl Libkv {
    pub fn new(rules: Rules) -> Self {
        let heap = Heap::cache(8);
        heap.store.configure(Settings { max_value_bytes: MAX_VALUE_BYTES, ..Settings::default() });
        let (host, recency, aliases) = Default::default();
        Self { heap, host, recency, aliases, rules }
    }

    pub fn wait(&self, seconds: u32) {
        self.heap.wait(seconds);
    }

    /// The pieces arrive one after another on a new connection, and must end with a whole command.
    pub fn ask<'a>(&self, pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
        self.converse(Session::default(), pieces)
    }

    pub fn ask_behind<'a>(&self, login: Login, pieces: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
        self.converse(Session::with_login(login), pieces)
    }

    fn converse<'a>(
        &self,
        mut session: Session,
        pieces: impl IntoIterator<Item = &'a [u8]>,
    ) -> Vec<u8> {
        self.with_exchange(|x| {
            let mut input = Vec::new();
            for piece in pieces {
                input.extend(piece);
                if run_until_paused(&mut session, &mut input, x) == Pause::Close {
                    return [x.out, CLOSED.as_bytes()].concat();
                }
            }
            if !input.is_empty() || !session.is_between_commands() {
                x.out.extend(b"{waits for more}");
            }
            x.out.clone()
        })
    }

    pub fn with_exchange<T>(&self, work: impl FnOnce(&mut Exchange<'_>) -> T) -> T {
        let (caller, mut scratch) = (caller(1), vec![0; SCRATCH_BYTES]);
        work(&mut Exchange {
            store: &self.heap.store,
            writer: &self.heap.store.writer(&caller, &mut scratch),
            host: &self.host,
            rules: self.rules,
            recency: &self.recency,
            aliases: &self.aliases,
            value: &mut Vec::new(),
            out: &mut Vec::new(),
            overdue: false,
        })
    }
}

fn run_until_paused(session: &mut Session, input: &mut Vec<u8>, x: &mut Exchange<'_>) -> Pause {
    for _ in 0..MOST_STEPS {
        match session.step(input, x) {
            Ok(consumed) => drop(input.drain(..consumed)),
            Err(Pause::Locked | Pause::Moving) => {}
            Err(pause) => return pause,
        }
    }
    panic!("the session never comes to rest");
}
