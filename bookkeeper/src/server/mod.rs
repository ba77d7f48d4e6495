//! memcached's protocol on TCP and unix sockets: one thread accepts, and a few serve.

mod acceptor;
mod admission;
mod backlog;
mod connection;
mod connection_list;
mod host;
mod listener;
mod mailbox;
mod preemption;
mod resizer;
mod security_stats;
mod shared;
mod stats;
mod traffic;
mod transport;
mod worker;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use anyhow::{Context, Result};
use kv_protocol::{Aliases, Recency};
use mio::{Poll, Waker};
use parking_lot::Mutex;
use tracing::{error, info};

pub use admission::Admission;
pub use listener::Listener;
pub use transport::{Buffers, Transport};

use crate::options::ServerOptions;
use crate::pool::Pool;
use crate::security::Security;
use mailbox::{Mailbox, WAKER};
use resizer::Resizer;
use shared::Shared;
use worker::Worker;

/// Stops when dropped.
pub struct Server {
    shared: Arc<Shared>,
    acceptor: Waker,
    threads: Vec<JoinHandle<()>>,
}

impl Server {
    pub fn start(
        pool_name: &str,
        pool: Arc<Pool>,
        options: &ServerOptions,
        security: Arc<Security>,
        listeners: Vec<Arc<Listener>>,
    ) -> Result<Self> {
        let polls = (0..options.threads()).map(|_| Poll::new()).collect::<Result<Vec<_>, _>>()?;
        let shared = Arc::new(Shared {
            mailboxes: polls.iter().map(Mailbox::new).collect::<Result<_, _>>()?,
            options: options.clone().into(),
            connection_list: Arc::default(),
            recency: Recency::default(),
            aliases: Aliases::default(),
            buffered_bytes: AtomicUsize::new(0),
            baseline: Mutex::default(),
            resizer: Resizer::default(),
            started: Instant::now(),
            stopping: AtomicBool::new(false),
            pool_name: pool_name.into(),
            security,
            listeners,
            pool,
        });
        let watcher = Arc::downgrade(&shared);
        shared.pool.watch_syncs(Box::new(move || {
            let Some(shared) = watcher.upgrade() else { return };
            for mailbox in &shared.mailboxes {
                mailbox.announce_sync();
            }
        }));
        let accepting = Poll::new()?;
        let acceptor = Waker::new(accepting.registry(), WAKER)?;
        let mut server = Self { shared, acceptor, threads: Vec::new() };
        for (number, poll) in polls.into_iter().enumerate() {
            server.spawn("worker", move |shared| Worker::new(shared, number, poll).run())?;
        }
        server.spawn("acceptor", move |shared| acceptor::run(shared, accepting))?;
        for listener in &server.shared.listeners {
            let demands = server.shared.security.current().demands(listener.encryption);
            let with = match (demands.tls.is_some(), demands.password) {
                (true, true) => ", with TLS and passwords",
                (true, false) => ", with TLS",
                (false, true) => ", with passwords but without TLS",
                (false, false) if options.security.tls.enable_ssl => ", without TLS",
                (false, false) => "",
            };
            info!("serving memcached's protocol on {}{with}", listener.name);
        }
        Ok(server)
    }

    pub fn reconfigure(&self, options: &ServerOptions) {
        self.shared.options.write().clone_from(options);
        self.notify();
    }

    /// They stay open for as long as anyone holds them.
    pub fn listeners(&self) -> Vec<Arc<Listener>> {
        self.shared.listeners.clone()
    }

    /// Lets idle workers see that the heap or the credentials have changed.
    pub fn notify(&self) {
        self.shared.wake_workers();
    }

    fn spawn(
        &mut self,
        name: &'static str,
        run: impl FnOnce(&Shared) -> std::io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let shared = self.shared.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            // A server that is half there is worse than one that gets restarted.
            if let Err(error) = run(&shared) {
                error!("the {name} failed: {error}");
                std::process::exit(1);
            }
        });
        self.threads.push(thread.context("cannot start a thread; lower -t")?);
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // The flag guards no data, and a thread that these calls wake sees it.
        self.shared.stopping.store(true, Relaxed);
        self.shared.wake_workers();
        let _ = self.acceptor.wake();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
