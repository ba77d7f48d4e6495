//! What all threads of one server share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;

use kv_protocol::{Aliases, LONGEST_LINE_BYTES, Recency};
use kv_store::Store;
use parking_lot::{Mutex, RwLock};

use super::connection_list::ConnectionList;
use super::listener::Listener;
use super::mailbox::Mailbox;
use super::resizer::Resizer;
use crate::options::ServerOptions;
use crate::pool::Pool;
use crate::security::Security;
use crate::size::MIB;

pub struct Shared {
    pub pool_name: String,
    pub pool: Arc<Pool>,
    pub options: RwLock<ServerOptions>,
    pub security: Arc<Security>,
    pub listeners: Vec<Arc<Listener>>,
    pub mailboxes: Vec<Mailbox>,
    pub connection_list: Arc<ConnectionList>,
    pub recency: Recency,
    pub aliases: Aliases,
    /// What all connections hold of half-received requests and unsent replies.
    pub buffered_bytes: AtomicUsize,
    pub baseline: Mutex<Baseline>,
    pub resizer: Resizer,
    pub started: Instant,
    pub stopping: AtomicBool,
}

/// What the counters stood at when they were last reset. The heap's own never go back.
#[derive(Default)]
pub struct Baseline {
    pub heap_id: u64,
    pub counts: HashMap<&'static str, u64>,
}

impl Shared {
    pub fn wake_workers(&self) {
        self.mailboxes.iter().for_each(Mailbox::wake);
    }

    /// Any one request fits, whatever the option says.
    pub fn buffer_limit(&self, options: &ServerOptions, store: &Store) -> usize {
        let limit = match options.read_buf_mem_limit {
            0 => (store.geometry().heap_bytes / 4).max(64 * MIB),
            limit => limit,
        };
        limit.max(LONGEST_LINE_BYTES + 2 * store.max_value_bytes())
    }
}
