//! All the pools of one bookkeeper, each with its access rules and its server.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use kv_control::DEFAULT_POOL;
use parking_lot::{Mutex, RwLock};

use crate::config::PoolConfig;
use crate::options::AccessOptions;
use crate::pool::{Pool, PoolSpec};
use crate::server::{Listener, Server};

/// A pool that is in service.
pub struct RunningPool {
    pub name: String,
    pub pool: Arc<Pool>,
    pub access: RwLock<AccessOptions>,
    pub server: Mutex<Option<Server>>,
    /// A copy, which can be read while the heap is being replaced.
    pub spec: RwLock<PoolSpec>,
}

impl RunningPool {
    pub fn stop_server(&self) {
        *self.server.lock() = None;
    }
}

#[derive(Default)]
pub struct Pools {
    by_name: RwLock<BTreeMap<String, Arc<RunningPool>>>,
}

impl Pools {
    pub fn get(&self, name: &str) -> Option<Arc<RunningPool>> {
        self.by_name.read().get(name).cloned()
    }

    pub fn all(&self) -> Vec<Arc<RunningPool>> {
        self.by_name.read().values().cloned().collect()
    }

    pub fn default_heap_bytes(&self) -> Option<usize> {
        self.get(DEFAULT_POOL).map(|running| running.pool.newest().store.geometry().heap_bytes)
    }

    pub fn add(&self, pool_config: PoolConfig, pool: Pool, listeners: Vec<Listener>) -> Result<()> {
        let (name, pool) = (pool_config.spec.name.clone(), Arc::new(pool));
        let mut server = None;
        if !listeners.is_empty() {
            server = Some(Server::start(&name, pool.clone(), &pool_config.server, listeners)?);
        }
        let running = RunningPool {
            access: pool_config.access.into(),
            server: server.into(),
            spec: pool_config.spec.into(),
            name: name.clone(),
            pool,
        };
        self.by_name.write().insert(name, running.into());
        Ok(())
    }

    /// Starts the pool, or changes it.
    pub fn start_or_update(&self, pool_config: PoolConfig) -> Result<()> {
        let Some(running) = self.get(&pool_config.spec.name) else {
            let mut listeners = Listener::tcp(&pool_config.server)?;
            if let Some(path) = &pool_config.server.unix_socket {
                listeners.push(Listener::unix(path, &pool_config.server)?);
            }
            let pool = Pool::start(pool_config.spec.clone())?;
            return self.add(pool_config, pool, listeners);
        };
        running.pool.reconfigure(|spec| spec.clone_from(&pool_config.spec))?;
        *running.spec.write() = pool_config.spec;
        *running.access.write() = pool_config.access;
        if let Some(server) = &*running.server.lock() {
            server.reconfigure(&pool_config.server);
        }
        Ok(())
    }

    /// Admits nobody else to it, and closes its sockets.
    pub fn remove(&self, name: &str) -> Option<Arc<Pool>> {
        let running = self.by_name.write().remove(name)?;
        running.stop_server();
        Some(running.pool.clone())
    }
}
