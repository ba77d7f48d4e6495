//! How other threads hand connections to a worker, and wake it.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use mio::{Poll, Token, Waker};
use parking_lot::Mutex;

use super::connection::Connection;
use super::traffic::Traffic;

pub const WAKER: Token = Token(usize::MAX);

/// What other threads see of a worker.
pub struct Mailbox {
    arrivals: Mutex<Vec<Connection>>,
    waker: Waker,
    awaits_sync: AtomicBool,
    pub traffic: Traffic,
}

impl Mailbox {
    pub fn new(poll: &Poll) -> io::Result<Self> {
        let waker = Waker::new(poll.registry(), WAKER)?;
        Ok(Self {
            arrivals: Mutex::default(),
            waker,
            awaits_sync: AtomicBool::new(false),
            traffic: Traffic::default(),
        })
    }

    pub fn deliver(&self, connection: Connection) {
        self.arrivals.lock().push(connection);
        self.wake();
    }

    pub fn take_arrivals(&self) -> Vec<Connection> {
        std::mem::take(&mut *self.arrivals.lock())
    }

    /// Says whether the worker wants to be woken after the backup's next round.
    pub fn set_awaits_sync(&self, awaits_sync: bool) {
        // Pairs with the load in `announce_sync`. The worker stores this and then reads the number
        // of the last round, and the backup does the reverse, so one of them sees the other.
        self.awaits_sync.store(awaits_sync, SeqCst);
    }

    pub fn announce_sync(&self) {
        // Pairs with the store in `set_awaits_sync`.
        if self.awaits_sync.load(SeqCst) {
            self.wake();
        }
    }

    pub fn wake(&self) {
        let _ = self.waker.wake();
    }
}
