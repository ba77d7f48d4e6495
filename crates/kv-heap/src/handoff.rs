//! Passing a mailbox to and fro between a caller and a server that polls it.
//!
//! ```text
//!            open          post            take           answer
//!   Closed -------> Open -------> Posted -------> Taken ---------> Open
//!     ^              |              |               |
//!     +--- close ----+-- withdraw --+               +-- stop_watching --> Unwatched
//! ```
//!
//! Nobody sleeps on this word, so there is no wake-up to lose. Both sides also have a socket, and
//! sleep on that. Each step is a compare-and-swap, so they agree on which way a call travels, and on
//! which way its answer does:
//!
//! - A call is either taken or withdrawn, never both. Only a withdrawn one may be sent again.
//! - The answer goes to the socket exactly if the caller has stopped watching.
//! - The server opens the mailbox only while the caller waits for an answer on the socket, and the
//!   caller closes it before it sends a call there. So no call waits behind a polling server.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use crate::sync::AtomicU64;

/// The numbers are part of the protocol between clients and the bookkeeper.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Calls go over the socket.
    Closed = 0,
    Open = 1,
    Posted = 2,
    Taken = 3,
    /// Taken, and the caller sleeps on the socket.
    Unwatched = 4,
}

#[derive(Default)]
#[repr(transparent)]
pub struct Handoff(AtomicU64);

impl Handoff {
    /// `None` if the word has been damaged. After a post, `Open` and `Closed` mean that the answer
    /// is there.
    #[inline]
    pub fn stage(&self) -> Option<Stage> {
        use Stage::*;
        // Pairs with the exchange in `answer`, which the one in `close` carries on.
        let word = self.0.load(Acquire);
        [Closed, Open, Posted, Taken, Unwatched].into_iter().find(|&stage| stage as u64 == word)
    }

    /// For the server, before it sends an answer over the socket.
    pub fn open(&self) {
        self.step(Stage::Closed, Stage::Open);
    }

    /// For either side. A call that has just been posted stays, and its caller withdraws it.
    #[inline]
    pub fn close(&self) {
        self.step(Stage::Open, Stage::Closed);
    }

    /// For the caller, once it has written the call. False if the mailbox is not open.
    #[inline]
    pub fn post(&self) -> bool {
        self.step(Stage::Open, Stage::Posted)
    }

    /// For the caller. False if the call has been taken.
    pub fn withdraw(&self) -> bool {
        self.step(Stage::Posted, Stage::Closed)
    }

    /// For the caller, whose call has been taken. False if the answer is there already.
    pub fn stop_watching(&self) -> bool {
        self.step(Stage::Taken, Stage::Unwatched)
    }

    /// For the server, before it reads the call. False if there is none.
    #[inline]
    pub fn take(&self) -> bool {
        self.step(Stage::Posted, Stage::Taken)
    }

    /// For the server, once it has written the answer. If this is false, the mailbox is closed, and
    /// the answer must go over the socket.
    #[inline]
    pub fn answer(&self) -> bool {
        let is_delivered = self.step(Stage::Taken, Stage::Open);
        if !is_delivered {
            self.0.swap(Stage::Closed as u64, Relaxed);
        }
        is_delivered
    }

    #[inline]
    fn step(&self, from: Stage, to: Stage) -> bool {
        // The mailbox's bytes pass with the word: `post` pairs with `take`, and `answer` with
        // whatever the caller does next, even a step that fails.
        self.0.compare_exchange(from as u64, to as u64, AcqRel, Acquire).is_ok()
    }
}
