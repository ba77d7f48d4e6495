//! The settings of all pools, and what follows from them together.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use kv_control::{DEFAULT_POOL, Folder, POOL_NAME_RULE, is_pool_name};
use kv_store::Geometry;

use super::memcached_file::MemcachedExtras;
use super::values::Values;
use crate::options::{AccessOptions, Options, ServerOptions};
use crate::pool::{PoolSpec, Sharing};
use crate::size;

const MOST_POOLS: usize = 256;

#[derive(Clone, Default)]
pub struct Configuration {
    /// The bookkeeper's own settings, and the default pool's.
    pub top: Values,
    pub(super) pools: BTreeMap<String, Values>,
    pub memcached: MemcachedExtras,
}

/// All the settings of one pool.
#[derive(Clone)]
pub struct PoolConfig {
    pub spec: PoolSpec,
    pub access: AccessOptions,
    pub server: ServerOptions,
    /// Whether it is the bookkeeper's only pool.
    pub is_alone: bool,
}

pub fn check_name(name: &str) -> Result<()> {
    ensure!(is_pool_name(name), "{POOL_NAME_RULE}, unlike {name:?}");
    ensure!(
        name != DEFAULT_POOL,
        "the default pool is always there, and has the settings outside any section"
    );
    Ok(())
}

pub(super) fn record_of(folder: &Folder, name: &str) -> PathBuf {
    folder.heap(name).with_extension("pool")
}

/// Says in which pool an error arose, unless that is the default one.
pub fn in_pool<T>(folder: &Folder, name: &str, result: Result<T>) -> Result<T> {
    if name == DEFAULT_POOL {
        return result;
    }
    result.with_context(|| {
        // Until the bookkeeper runs, a created pool can be changed only in its file.
        let record = record_of(folder, name);
        if record.exists() {
            format!("pool {name}, created with the settings in {record:?}")
        } else {
            format!("pool {name}")
        }
    })
}

fn no_such_pool(pool: &str) -> String {
    format!("there is no pool {pool:?}; kvctl pool list shows them")
}

impl Configuration {
    pub(super) fn values(&self, pool: &str) -> Result<&Values> {
        if pool == DEFAULT_POOL {
            return Ok(&self.top);
        }
        self.pools.get(pool).with_context(|| no_such_pool(pool))
    }

    pub(super) fn values_mut(&mut self, pool: &str) -> Result<&mut Values> {
        if pool == DEFAULT_POOL {
            return Ok(&mut self.top);
        }
        self.pools.get_mut(pool).with_context(|| no_such_pool(pool))
    }

    /// A pool's values, and those that it takes from the top of the file.
    pub(super) fn with_inherited(&self, values: &Values) -> Values {
        let mut values = values.clone();
        if let Some(inherited) = self.top.0.get("protection") {
            values.0.entry("protection".into()).or_insert_with(|| inherited.clone());
        }
        values
    }

    pub fn has_named_pool(&self, name: &str) -> bool {
        self.pools.contains_key(name)
    }

    pub fn named_pools(&self) -> impl Iterator<Item = &str> {
        self.pools.keys().map(String::as_str)
    }

    /// What all pools share, unless that is the size of the default pool's heap.
    pub fn ceiling(&self) -> Result<Option<usize>> {
        let options = self.top.options()?;
        Ok(options.memory_limit.filter(|_| options.share.max_memory.is_some()))
    }

    /// `present_bytes` is the size of the default pool's heap, if it is open.
    pub fn pool_config(
        &self,
        name: &str,
        folder: &Folder,
        present_bytes: Option<usize>,
    ) -> Result<PoolConfig> {
        let top = self.top.options()?;
        ensure!(
            top.share.max_memory.is_none() || top.memory_limit.is_some(),
            "max-memory needs -m"
        );
        let sharing = if top.share.elastic {
            Sharing::Elastic
        } else if self.pools.is_empty() {
            Sharing::Alone
        } else {
            Sharing::Fixed
        };
        let mut total = top.memory_limit;
        if total.is_none() && top.share.elastic {
            let all_memory = kv_control::memory::Limits::find().ceiling();
            total =
                all_memory.map(|all| all.clamp(Geometry::MIN_HEAP_BYTES, Geometry::MAX_HEAP_BYTES));
        }
        let total = total.or(present_bytes);
        let options = self.with_inherited(self.pools.get(name).unwrap_or(&self.top)).options()?;
        let spec = options.spec(folder, name, total, sharing)?;
        ensure!(
            spec.heap_bytes <= total || total.is_none(),
            "max-memory is above -m, which all pools share"
        );
        Ok(PoolConfig {
            spec,
            access: options.access,
            server: options.server,
            is_alone: self.pools.is_empty(),
        })
    }

    /// Those of all pools, the default one first.
    pub fn pool_configs(
        &self,
        folder: &Folder,
        present_bytes: Option<usize>,
    ) -> Result<Vec<PoolConfig>> {
        let names = [DEFAULT_POOL].into_iter().chain(self.named_pools());
        names
            .map(|name| in_pool(folder, name, self.pool_config(name, folder, present_bytes)))
            .collect()
    }

    /// The options of each pool, the default one first.
    pub fn all_options(&self) -> Result<Vec<Options>> {
        [&self.top].into_iter().chain(self.pools.values()).map(Values::options).collect()
    }

    /// Fails unless the pools' sizes suit each other.
    pub fn check_sizes(&self, folder: &Folder, present_bytes: Option<usize>) -> Result<()> {
        ensure!(self.pools.len() < MOST_POOLS, "a bookkeeper has {MOST_POOLS} pools at most");
        let mut least = 0;
        for PoolConfig { spec, .. } in self.pool_configs(folder, present_bytes)? {
            let geometry =
                in_pool(folder, &spec.name, spec.geometry(Some(Geometry::MAX_HEAP_BYTES)))?;
            let is_size_known = spec.heap_bytes.is_some();
            least +=
                spec.min_bytes.max(if is_size_known { geometry.least_held_bytes() } else { 0 });
        }
        let total = self.top.options()?.memory_limit.or(present_bytes).unwrap_or(usize::MAX);
        ensure!(
            least <= total,
            "the pools need at least {}; raise -m, or lower min-memory",
            size::show(least)
        );
        Ok(())
    }
}
