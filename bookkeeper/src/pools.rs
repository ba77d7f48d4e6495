//! All the pools of one bookkeeper, each with its access rules and its server.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use kv_control::DEFAULT_POOL;
use parking_lot::{Mutex, RwLock};

use crate::config::Plan;
use crate::options::AccessOptions;
use crate::pool::{Pool, PoolSpec};
use crate::server::{Listener, Server};

pub struct Member {
    pub name: String,
    pub pool: Arc<Pool>,
    pub access: RwLock<AccessOptions>,
    pub server: Mutex<Option<Server>>,
    /// A copy, which can be read while the heap is being replaced.
    pub spec: RwLock<PoolSpec>,
}

impl Member {
    pub fn stop_server(&self) {
        *self.server.lock() = None;
    }
}

#[derive(Default)]
pub struct Pools {
    members: RwLock<BTreeMap<String, Arc<Member>>>,
}

impl Pools {
    pub fn get(&self, name: &str) -> Option<Arc<Member>> {
        self.members.read().get(name).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Member>> {
        self.members.read().values().cloned().collect()
    }

    pub fn default_heap_bytes(&self) -> Option<usize> {
        self.get(DEFAULT_POOL).map(|member| member.pool.newest().store.geometry().heap_bytes)
    }

    pub fn add(&self, plan: Plan, pool: Pool, listeners: Vec<Listener>) -> Result<()> {
        let (name, pool) = (plan.spec.name.clone(), Arc::new(pool));
        let mut server = None;
        if !listeners.is_empty() {
            server = Some(Server::start(&name, pool.clone(), &plan.server, listeners)?);
        }
        let member = Member {
            access: plan.access.into(),
            server: server.into(),
            spec: plan.spec.into(),
            name: name.clone(),
            pool,
        };
        self.members.write().insert(name, member.into());
        Ok(())
    }

    /// Starts the pool, or changes it.
    pub fn provide(&self, plan: Plan) -> Result<()> {
        let Some(member) = self.get(&plan.spec.name) else {
            let mut listeners = Listener::tcp(&plan.server)?;
            if let Some(path) = &plan.server.unix_socket {
                listeners.push(Listener::unix(path, &plan.server)?);
            }
            let pool = Pool::start(plan.spec.clone())?;
            return self.add(plan, pool, listeners);
        };
        member.pool.reconfigure(|spec| spec.clone_from(&plan.spec))?;
        *member.spec.write() = plan.spec;
        *member.access.write() = plan.access;
        if let Some(server) = &*member.server.lock() {
            server.reconfigure(&plan.server);
        }
        Ok(())
    }

    /// Admits nobody else to it, and closes its sockets.
    pub fn withdraw(&self, name: &str) -> Option<Arc<Pool>> {
        let member = self.members.write().remove(name)?;
        member.stop_server();
        Some(member.pool.clone())
    }
}
