//! All the pools of one bookkeeper: those in service, with their servers, and those that are down.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kv_control::DEFAULT_POOL;
use parking_lot::{Mutex, RwLock};

use crate::config::PoolConfig;
use crate::down::{Before, DownPool, Fate, announce_news, lacks_size};
use crate::options::{AccessOptions, ServerOptions};
use crate::pool::{Pool, PoolSpec};
use crate::security::Keyring;
use crate::server::{Listener, Server};

/// How long a shutdown waits for the pools that are being opened.
const CLOSE_WAIT: Duration = Duration::from_secs(1);

/// A pool that is in service.
pub struct RunningPool {
    pub name: String,
    pub pool: Arc<Pool>,
    pub access: RwLock<AccessOptions>,
    pub server: Mutex<Option<Server>>,
    /// A copy, which can be read while the heap is being replaced.
    pub spec: RwLock<PoolSpec>,
    server_options: Mutex<ServerOptions>,
    /// Held while its settings change, which may wait for its backup's disk.
    changing: Mutex<()>,
}

impl RunningPool {
    /// If so, a look at its heap's file would have to wait. [`announce_news`] follows.
    pub fn is_changing(&self) -> bool {
        self.changing.is_locked()
    }

    pub fn stop_server(&self) {
        *self.server.lock() = None;
    }
}

#[derive(Clone)]
pub enum Entry {
    Running(Arc<RunningPool>),
    Down(Arc<DownPool>),
}

impl Entry {
    pub fn name(&self) -> &str {
        match self {
            Self::Running(running) => &running.name,
            Self::Down(down) => &down.name,
        }
    }

    pub fn access(&self) -> AccessOptions {
        match self {
            Self::Running(running) => running.access.read().clone(),
            Self::Down(down) => down.config().access,
        }
    }
}

/// A down pool's lock comes before that of `by_name`.
#[derive(Default)]
pub struct Pools {
    pub keyring: Keyring,
    by_name: RwLock<BTreeMap<String, Entry>>,
    /// Pools that were given up while they were down, and whose threads may still be at work.
    abandoned: Mutex<Vec<Arc<DownPool>>>,
}

impl Pools {
    pub fn entry(&self, name: &str) -> Option<Entry> {
        self.by_name.read().get(name).cloned()
    }

    pub fn entries(&self) -> Vec<Entry> {
        self.by_name.read().values().cloned().collect()
    }

    /// If it is in service.
    pub fn get(&self, name: &str) -> Option<Arc<RunningPool>> {
        match self.entry(name)? {
            Entry::Running(running) => Some(running),
            Entry::Down(_) => None,
        }
    }

    /// Those in service, and those that are down, at one moment.
    pub fn by_state(&self) -> (Vec<Arc<RunningPool>>, Vec<Arc<DownPool>>) {
        let (mut running_pools, mut down_pools) = (Vec::new(), Vec::new());
        for entry in self.entries() {
            match entry {
                Entry::Running(running) => running_pools.push(running),
                Entry::Down(down) => down_pools.push(down),
            }
        }
        (running_pools, down_pools)
    }

    /// Those in service.
    pub fn all(&self) -> Vec<Arc<RunningPool>> {
        self.by_state().0
    }

    pub fn down(&self) -> Vec<Arc<DownPool>> {
        self.by_state().1
    }

    pub fn default_heap_bytes(&self) -> Option<usize> {
        self.get(DEFAULT_POOL).map(|running| running.pool.newest().store.geometry().heap_bytes)
    }

    /// A pool that may have to wait for a disk is opened in the background, and is returned.
    pub fn start(
        self: &Arc<Self>,
        config: PoolConfig,
        listeners: Vec<Listener>,
    ) -> Result<Option<Arc<DownPool>>> {
        let (spec, listeners) = (&config.spec, listeners.into_iter().map(Arc::new).collect());
        let before = self.namesake(&spec.name).map_or(Before::Nothing, Before::Namesake);
        if spec.backup.is_some() || lacks_size(spec) || !matches!(before, Before::Nothing) {
            return self.add_down(config, listeners, before).map(Some);
        }
        let pool = Pool::start(spec.clone())?;
        self.add_running(config, pool.into(), listeners).map(|()| None)
    }

    pub fn update(&self, mut config: PoolConfig) -> Result<()> {
        let running = loop {
            match self.entry(&config.spec.name) {
                Some(Entry::Running(running)) => break running,
                Some(Entry::Down(down)) => match down.update(config) {
                    Some(unused) => config = unused,
                    None => return Ok(()),
                },
                None => return Ok(()),
            }
        };
        let changing = running.changing.lock();
        let changed = running.pool.reconfigure(|spec| spec.clone_from(&config.spec));
        let changed = changed.map(|()| *running.spec.write() = config.spec);
        drop(changing);
        announce_news();
        changed?;
        *running.access.write() = config.access;
        if let Some(server) = &*running.server.lock() {
            server.reconfigure(&config.server);
        }
        *running.server_options.lock() = config.server;
        Ok(())
    }

    /// Lets idle workers see new credentials.
    pub fn wake_servers(&self) {
        for running in self.all() {
            if let Some(server) = &*running.server.lock() {
                server.notify();
            }
        }
    }

    /// Takes a pool that has lost its heap out of service, until it has a new one.
    pub fn reopen(self: &Arc<Self>, running: &RunningPool) -> Result<()> {
        ensure!(self.get(&running.name).is_some(), "it has been removed");
        let config = PoolConfig {
            spec: running.spec.read().clone(),
            access: running.access.read().clone(),
            server: running.server_options.lock().clone(),
            is_alone: false,
        };
        let server = running.server.lock().take();
        let listeners = server.as_ref().map(Server::listeners).unwrap_or_default();
        self.add_down(config, listeners, Before::LostHeap(running.pool.clone(), server)).map(drop)
    }

    /// Admits nobody else to it, and closes its sockets. Returns it if it was in service.
    pub fn remove(&self, name: &str, fate: Fate) -> Option<Arc<Pool>> {
        if let Entry::Down(down) = self.entry(name)? {
            down.abandon(fate);
        }
        let entry = self.by_name.write().remove(name)?;
        match entry {
            Entry::Running(running) => {
                running.stop_server();
                Some(running.pool.clone())
            }
            Entry::Down(down) => {
                down.abandon(fate);
                self.abandoned.lock().push(down);
                None
            }
        }
    }

    /// From now on, no pool that is down comes up.
    pub fn abandon_down_pools(&self) {
        for down in self.down() {
            down.abandon(Fate::Dropped);
        }
    }

    /// Gives their threads a moment to close what they have opened.
    pub fn await_abandoned(&self) {
        let (deadline, abandoned) = (Instant::now() + CLOSE_WAIT, self.abandoned.lock().clone());
        for down in self.down().iter().chain(&abandoned) {
            down.await_thread(deadline);
        }
    }

    /// The latest abandoned pool of this name that is still at work. It waits for any earlier one.
    fn namesake(&self, name: &str) -> Option<Arc<DownPool>> {
        let mut abandoned = self.abandoned.lock();
        abandoned.retain(|down| down.has_thread());
        abandoned.iter().rfind(|down| down.name == name).cloned()
    }

    fn add_down(
        self: &Arc<Self>,
        config: PoolConfig,
        listeners: Vec<Arc<Listener>>,
        before: Before,
    ) -> Result<Arc<DownPool>> {
        let security = self.keyring.of(&config.spec.name)?;
        let (down, pools) = (DownPool::new(config, security, listeners), self.clone());
        self.by_name.write().insert(down.name.clone(), Entry::Down(down.clone()));
        down.start(before, move |config, pool, listeners| {
            pools.add_running(config, pool, listeners)
        })
        .inspect_err(|_| drop(self.remove(&down.name, Fate::Dropped)))?;
        Ok(down)
    }

    fn add_running(
        &self,
        config: PoolConfig,
        pool: Arc<Pool>,
        listeners: Vec<Arc<Listener>>,
    ) -> Result<()> {
        let name = config.spec.name.clone();
        let mut server = None;
        if !listeners.is_empty() {
            let security = self.keyring.of(&name)?;
            server = Some(Server::start(&name, pool.clone(), &config.server, security, listeners)?);
        }
        pool.newest().follow_clock(false);
        let running = RunningPool {
            access: config.access.into(),
            server: server.into(),
            spec: config.spec.into(),
            server_options: config.server.into(),
            changing: Mutex::default(),
            name: name.clone(),
            pool,
        };
        self.by_name.write().insert(name, Entry::Running(running.into()));
        Ok(())
    }
}
