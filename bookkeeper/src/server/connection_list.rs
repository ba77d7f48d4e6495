//! The open connections, for `stats conns` and the limits on their number and on their time.

use std::collections::BTreeMap;
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::time::{Duration, Instant};

use kv_heap::host::coarse_millis;
use kv_protocol::Figures;
use parking_lot::Mutex;
use socket2::Socket;
use tracing::debug;

use super::admission::ADMISSION_TIMEOUT;

#[derive(Default)]
pub struct ConnectionList {
    open: Mutex<BTreeMap<u64, Arc<Entry>>>,
    /// Those that are not admitted yet, oldest first, and when their time is up.
    pending: Mutex<BTreeMap<u64, (Instant, Arc<Socket>)>>,
    /// How many of those we have hung up on.
    pub dismissed: AtomicU64,
    pub accepted: AtomicU64,
    pub rejected: AtomicU64,
}

struct Entry {
    peer: String,
    listener: String,
    active_at: AtomicU64,
    state: AtomicU8,
}

#[derive(Clone, Copy)]
pub enum State {
    Idle,
    Receiving,
    Working,
    Sending,
}

/// memcached's, in the order of [`State`].
const STATE_NAMES: [&str; 4] = ["conn_new_cmd", "conn_nread", "conn_parse_cmd", "conn_mwrite"];

/// Lists a connection until dropped.
pub struct Registration {
    connection_list: Arc<ConnectionList>,
    number: u64,
    entry: Arc<Entry>,
}

impl ConnectionList {
    pub fn len(&self) -> usize {
        self.open.lock().len()
    }

    pub fn register(self: &Arc<Self>, number: u64, peer: String, listener: &str) -> Registration {
        debug!("connection {number} from {peer}");
        let (active_at, state) = (coarse_millis().into(), (State::Idle as u8).into());
        let entry = Arc::new(Entry { peer, listener: listener.into(), active_at, state });
        self.open.lock().insert(number, entry.clone());
        Registration { connection_list: self.clone(), number, entry }
    }

    /// Hangs up on the client that has been pending for longest. Returns whether there was one.
    pub fn make_room(&self) -> bool {
        let oldest = self.pending.lock().pop_first();
        oldest.map(|(number, (_, socket))| self.dismiss(number, &socket)).is_some()
    }

    /// Hangs up on the pending clients whose time is up, and says how long the next one has.
    pub fn dismiss_overdue(&self) -> Option<Duration> {
        let mut pending = self.pending.lock();
        loop {
            let oldest = pending.first_entry()?;
            if let Some(left) = oldest.get().0.checked_duration_since(Instant::now()) {
                return Some(left);
            }
            let (number, (_, socket)) = oldest.remove_entry();
            self.dismiss(number, &socket);
        }
    }

    /// Its worker sees the socket end, and closes it.
    fn dismiss(&self, number: u64, socket: &Socket) {
        debug!("connection {number} has not authenticated in time");
        self.dismissed.fetch_add(1, Relaxed);
        self.open.lock().remove(&number);
        let _ = socket.shutdown(Shutdown::Both);
    }

    /// Numbers start at `first`, after the listeners'.
    pub fn describe(&self, first: u64, figures: &mut Figures) {
        for (number, entry) in self.open.lock().iter() {
            let fields = [
                ("addr", entry.peer.clone()),
                ("listen_addr", entry.listener.clone()),
                ("state", STATE_NAMES[usize::from(entry.state.load(Relaxed))].into()),
                ("secs_since_last_cmd", (entry.idle_millis() / 1000).to_string()),
            ];
            figures
                .extend(fields.map(|(name, value)| (format!("{}:{name}", first + number), value)));
        }
    }
}

impl Entry {
    fn idle_millis(&self) -> u64 {
        coarse_millis().saturating_sub(self.active_at.load(Relaxed))
    }
}

impl Registration {
    pub fn peer(&self) -> &str {
        &self.entry.peer
    }

    pub fn set_pending(&self, socket: Arc<Socket>) {
        let deadline = Instant::now() + ADMISSION_TIMEOUT;
        self.connection_list.pending.lock().insert(self.number, (deadline, socket));
    }

    pub fn set_admitted(&self) {
        self.connection_list.pending.lock().remove(&self.number);
    }

    pub fn set_state(&self, state: State) {
        self.entry.state.store(state as u8, Relaxed);
    }

    pub fn note_progress(&self) {
        self.entry.active_at.store(coarse_millis(), Relaxed);
    }

    pub fn idle_millis(&self) -> u64 {
        self.entry.idle_millis()
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        debug!("connection {} closed", self.number);
        self.connection_list.pending.lock().remove(&self.number);
        self.connection_list.open.lock().remove(&self.number);
    }
}
