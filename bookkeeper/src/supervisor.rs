//! Keeping the running pools in step with the settings, as those are changed and reloaded.

use std::sync::Arc;

use anyhow::{Result, ensure};
use kv_control::{ConfigRequest, DEFAULT_POOL, Folder, Refusal};
use parking_lot::Mutex;
use tracing::{info, warn};

use crate::check;
use crate::config::{Configuration, Sources, check_name, in_pool, records};
use crate::governor::Governor;
use crate::pool::Pool;
use crate::pools::Pools;

pub struct Supervisor {
    pub pools: Arc<Pools>,
    folder: Folder,
    governor: Governor,
    sources: Sources,
    configuration: Mutex<Configuration>,
}

impl Supervisor {
    /// Starts the named pools beside the default one.
    pub fn start(
        pools: Arc<Pools>,
        folder: Folder,
        sources: Sources,
        configuration: Configuration,
    ) -> Result<Self> {
        let governor = Governor::start(pools.clone(), folder.path().into())?;
        let supervisor =
            Self { pools, folder, governor, sources, configuration: configuration.into() };
        supervisor.apply(&supervisor.configuration.lock())?;
        for notice in supervisor.notices_of_unused_heaps() {
            warn!("{notice}");
        }
        Ok(supervisor)
    }

    /// Returns what to tell the user. After an error, nothing has changed.
    pub fn handle(&self, pool: &str, request: &ConfigRequest) -> Result<String> {
        // Before the lock, which a change of settings may hold while a disk hangs.
        if *request == ConfigRequest::Replicas {
            let running = self.pools.get(pool).ok_or_else(|| self.refusal_for_missing(pool))?;
            return Ok(serde_json::to_string(&running.pool.replicas())?);
        }
        let mut current = self.configuration.lock();
        if let Some(bytes) = self.pools.default_heap_bytes() {
            current.note_default_heap(bytes);
        }
        match request {
            ConfigRequest::Get(name) => return current.show(pool, name.as_deref()),
            ConfigRequest::Reload => return self.reload(&mut current),
            ConfigRequest::Set { name, words } => {
                let mut new = current.clone();
                new.change(pool, name, words)?;
                let recorded_pool = records::exists(&self.folder, pool).then_some(pool);
                self.switch(&mut current, new, recorded_pool)?;
            }
            ConfigRequest::CreatePool(settings) => {
                let mut new = current.clone();
                new.add_pool(pool, settings)?;
                check::change(&current, &new, &self.folder, self.pools.default_heap_bytes())?;
                self.switch(&mut current, new, Some(pool))?;
            }
            ConfigRequest::Replicas => {}
            ConfigRequest::RemovePool => self.remove(pool, &mut current)?,
        }
        Ok(String::new())
    }

    fn reload(&self, current: &mut Configuration) -> Result<String> {
        ensure!(
            self.sources.has_file(),
            "there is no file to reload; start kv-bookkeeper with --config"
        );
        let mut new = self.sources.read()?;
        records::read_all(&self.folder, &mut new)?;
        let present_bytes = self.pools.default_heap_bytes();
        check::change(current, &new, &self.folder, present_bytes)?;
        let deferred = new.keep_fixed_settings(current);
        if !deferred.is_empty() {
            // Until the restart, the old addresses and paths stay in use.
            check::settings(&new, &self.folder, present_bytes)?;
        }
        self.switch(current, new, None)?;
        let deferred =
            deferred.iter().map(|name| format!("{name} will change at the next restart"));
        let mut text = String::new();
        for notice in deferred.chain(self.notices_of_unused_heaps()) {
            warn!("{notice}");
            text += &format!("{notice}\n");
        }
        Ok(text)
    }

    /// Applies `new` and writes the record of `recorded_pool`, or else goes back to `current`.
    fn switch(
        &self,
        current: &mut Configuration,
        new: Configuration,
        recorded_pool: Option<&str>,
    ) -> Result<()> {
        new.check_sizes(&self.folder, self.pools.default_heap_bytes())?;
        let mut applied = self.apply(&new);
        if let Some(pool) = recorded_pool {
            applied = applied.and_then(|()| records::write(&self.folder, pool, &new));
        }
        if let Err(error) = applied {
            return Err(match self.apply(current) {
                Ok(()) => error,
                Err(second) => error.context(format!("not all could be put back ({second:#})")),
            });
        }
        for change in new.changes_since(current) {
            info!("{change}");
        }
        *current = new;
        Ok(())
    }

    fn remove(&self, pool: &str, configuration: &mut Configuration) -> Result<()> {
        check_name(pool)?;
        ensure!(
            !self.sources.read()?.has_named_pool(pool),
            "pool {pool} is in the config file; take it out there first"
        );
        if configuration.remove_pool(pool) {
            records::remove(&self.folder, pool);
        }
        let removed = self.pools.remove(pool);
        if let Some(removed) = &removed {
            removed.retire();
        }
        let had_heap = Pool::delete_files(&self.folder.heap(pool))?;
        ensure!(
            had_heap || removed.is_some(),
            "there is no pool {pool}; kvctl pool list shows them"
        );
        info!("pool {pool} is removed");
        self.apply(configuration)
    }

    fn apply(&self, configuration: &Configuration) -> Result<()> {
        for running in self.pools.all() {
            let is_wanted =
                running.name == DEFAULT_POOL || configuration.has_named_pool(&running.name);
            if !is_wanted && let Some(pool) = self.pools.remove(&running.name) {
                pool.close()?;
            }
        }
        let mut pool_configs =
            configuration.pool_configs(&self.folder, self.pools.default_heap_bytes())?;
        // What can fail comes first, since a cache that has shrunk cannot get its items back.
        pool_configs.sort_by_key(|pool_config| {
            (self.pools.get(&pool_config.spec.name).is_some(), pool_config.spec.settings.evict)
        });
        for pool_config in pool_configs {
            let name = pool_config.spec.name.clone();
            in_pool(&self.folder, &name, self.pools.start_or_update(pool_config))?;
        }
        crate::log::set_verbosity(configuration.top.options()?.verbose.into());
        self.governor.reconsider(configuration.ceiling()?);
        Ok(())
    }

    /// Why there is no such pool to attach to.
    pub fn refusal_for_missing(&self, pool: &str) -> Refusal {
        if self.folder.pools_with("heap").iter().any(|name| name == pool) {
            return Refusal::Failed(format!(
                "pool {pool} has items but is not in use; put it in the config file and reload, or \
                 run kvctl pool create {pool}"
            ));
        }
        Refusal::NoPool(pool.chars().take(64).collect())
    }

    fn notices_of_unused_heaps(&self) -> impl Iterator<Item = String> {
        let names = self
            .folder
            .pools_with("heap")
            .into_iter()
            .filter(|name| self.pools.get(name).is_none());
        names.map(|name| {
            format!(
                "pool {name} is not in use, but keeps its memory until kvctl pool remove {name}"
            )
        })
    }
}
