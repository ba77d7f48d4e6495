//! Keeping the running pools in step with the settings, as those are changed and reloaded.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use anyhow::{Result, anyhow, ensure};
use kv_control::{ConfigRequest, DEFAULT_POOL, Folder, Refusal};
use parking_lot::Mutex;
use tracing::{info, warn};

use crate::config::{Configuration, PoolConfig, Sources, check_name, in_pool, records};
use crate::down::{DownPool, Fate, lacks_size};
use crate::governor::Governor;
use crate::pool::{Heap, Pool};
use crate::pools::{Entry, Pools};
use crate::security::{Files, Loaded, lowerings};
use crate::server::Listener;
use crate::{check, limits};

pub struct Supervisor {
    pub pools: Arc<Pools>,
    folder: Folder,
    governor: Governor,
    sources: Sources,
    configuration: Mutex<Configuration>,
    /// Whether some pool is to get the size of the default one, once that is up.
    awaits_default_size: AtomicBool,
}

/// Which failures of a new pool make the whole change of settings fail.
#[derive(Clone, Copy, PartialEq)]
enum Refuse {
    /// Nobody waits for the pool.
    Nothing,
    /// A pool with a bad backup is left down.
    Mistakes,
    AnyFailure,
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
        let (configuration, awaits_default_size) = (configuration.into(), false.into());
        let supervisor =
            Self { pools, folder, governor, sources, configuration, awaits_default_size };
        supervisor.apply(&supervisor.configuration.lock(), Refuse::Nothing)?;
        for notice in supervisor.notices_of_unused_heaps() {
            warn!("{notice}");
        }
        Ok(supervisor)
    }

    /// Call when a pool may have come up. It does not wait.
    pub fn notice_pools(self: &Arc<Self>) {
        self.governor.wake();
        if self.pools.get(DEFAULT_POOL).is_some() && self.awaits_default_size.swap(false, SeqCst) {
            self.in_background("not all pools have their size", |this| {
                this.apply(&this.configuration.lock(), Refuse::Nothing)
            });
        }
    }

    /// A reload may wait for a disk, or copy a heap, and clients must be admitted meanwhile.
    pub fn reload_in_background(self: &Arc<Self>) {
        self.in_background("the reload failed", |this| {
            this.handle(DEFAULT_POOL, &ConfigRequest::Reload).map(|_| info!("reloaded"))
        });
    }

    fn in_background(self: &Arc<Self>, failure: &'static str, work: fn(&Self) -> Result<()>) {
        let this = self.clone();
        let run = move || {
            if let Err(error) = work(&this) {
                warn!("{failure}: {}", limits::explain(&error));
            }
        };
        if let Err(error) = thread::Builder::new().name("settings".into()).spawn(run) {
            warn!("{failure}: {}", limits::explain(&error));
        }
    }

    /// Returns what to tell the user. After an error, no setting has changed.
    pub fn handle(&self, pool: &str, request: &ConfigRequest) -> Result<String> {
        // Before the lock, which a change of settings may hold while a disk hangs.
        if *request == ConfigRequest::Replicas {
            return match self.pools.entry(pool).ok_or_else(|| self.refusal_for_missing(pool))? {
                Entry::Running(running) => Ok(serde_json::to_string(&running.pool.replicas())?),
                Entry::Down(down) => Err(anyhow!(down.outage.cause())),
            };
        }
        let mut current = self.configuration.lock();
        if let Some(bytes) = self.pools.default_heap_bytes() {
            current.note_default_heap(bytes);
        }
        let mut notices = String::new();
        match request {
            ConfigRequest::Get(name) => return current.show(pool, name.as_deref()),
            ConfigRequest::Reload => return self.reload(&mut current),
            ConfigRequest::Set { name, words } => {
                let mut new = current.clone();
                new.change(pool, name, words, self.is_down(pool))?;
                if self.is_down(pool) {
                    check::settings(&new, &self.folder, self.pools.default_heap_bytes())?;
                }
                let recorded_pool = records::exists(&self.folder, pool).then_some(pool);
                let loaded = self.pools.keyring.read(&new, &self.folder, Files::New)?;
                notices =
                    self.switch(&mut current, new, loaded, recorded_pool, Refuse::Mistakes)?;
            }
            ConfigRequest::CreatePool(settings) => {
                let mut new = current.clone();
                new.add_pool(pool, settings)?;
                let present_bytes = self.pools.default_heap_bytes();
                check::change(&current, &new, &self.folder, present_bytes, |_| false)?;
                let loaded = self.pools.keyring.read(&new, &self.folder, Files::New)?;
                self.switch(&mut current, new, loaded, Some(pool), Refuse::AnyFailure)?;
            }
            ConfigRequest::Replicas | ConfigRequest::DownPools => {}
            ConfigRequest::RemovePool => self.remove(pool, &mut current)?,
        }
        Ok(notices + &causes(self.pools.down().iter().filter(|down| down.name == pool)))
    }

    fn is_down(&self, pool: &str) -> bool {
        matches!(self.pools.entry(pool), Some(Entry::Down(_)))
    }

    fn reload(&self, current: &mut Configuration) -> Result<String> {
        let mut errors = Vec::new();
        if self.sources.has_file() {
            match self.reload_file(current) {
                Ok(text) => return Ok(text),
                Err(error) => errors.push(format!("{error:#}")),
            }
        } else {
            ensure!(
                !self.pools.keyring.in_use().is_empty(),
                "there is no file to reload; start kv-bookkeeper with --config"
            );
        }
        // A mistake elsewhere must not let a user who has been removed go on logging in.
        let mut notices = Vec::new();
        for error in self.pools.keyring.refresh(&self.folder, &mut notices) {
            if !errors.contains(&error) {
                errors.push(error);
            }
        }
        let text = announce(notices.into_iter());
        ensure!(errors.is_empty(), "{}", errors.join("; "));
        Ok(text)
    }

    fn reload_file(&self, current: &mut Configuration) -> Result<String> {
        let mut new = self.sources.read()?;
        records::read_all(&self.folder, &mut new)?;
        let present_bytes = self.pools.default_heap_bytes();
        let may_be_down = |pool: &str| self.pools.get(pool).is_none();
        check::change(current, &new, &self.folder, present_bytes, may_be_down)?;
        for lowering in lowerings(current, &new, &self.folder)? {
            ensure!(
                !new.moves(current, &lowering.pool),
                "in the new settings, {lowering}, but its old addresses would stay open until a \
                 restart; restart the bookkeeper to change both at once"
            );
        }
        let deferred = new.keep_fixed_settings(current, |pool| self.is_down(pool));
        if !deferred.is_empty() {
            // Until the restart, the old addresses and paths stay in use.
            check::settings(&new, &self.folder, present_bytes)?;
        }
        let mut loaded = self.pools.keyring.read(&new, &self.folder, Files::All)?;
        let (notices, were_down) = (std::mem::take(&mut loaded.notices), self.pools.down());
        let lowered = self.switch(current, new, loaded, None, Refuse::Mistakes)?;
        for down in were_down.iter().filter(|down| !down.outage.is_being_tried()) {
            down.retry();
        }
        let deferred =
            deferred.iter().map(|name| format!("{name} will change at the next restart"));
        let text = announce(deferred.chain(notices).chain(self.notices_of_unused_heaps()));
        Ok(lowered + &text + &causes(self.pools.down().iter()))
    }

    /// Applies `new` and writes the record of `recorded_pool`, or else goes back to `current`.
    /// Returns a warning for each pool that now asks less of its clients.
    fn switch(
        &self,
        current: &mut Configuration,
        new: Configuration,
        credentials: Loaded,
        recorded_pool: Option<&str>,
        refuse: Refuse,
    ) -> Result<String> {
        new.check_sizes(&self.folder, self.pools.default_heap_bytes())?;
        let lowered = lowerings(current, &new, &self.folder)?;
        // A pool needs its credentials to start. The others keep theirs until nothing can fail.
        let (keyring, is_absent) =
            (&self.pools.keyring, |pool: &str| self.pools.entry(pool).is_none());
        let old_credentials = keyring.in_use();
        keyring.install(&credentials, is_absent);
        let mut applied = self.apply(&new, refuse);
        if let Some(pool) = recorded_pool {
            applied = applied.and_then(|()| records::write(&self.folder, pool, &new));
        }
        if let Err(error) = applied {
            keyring.install(&old_credentials, is_absent);
            return Err(match self.apply(current, Refuse::Nothing) {
                Ok(()) => error,
                Err(second) => error.context(format!("not all could be put back ({second:#})")),
            });
        }
        keyring.install(&credentials, |_| true);
        self.pools.wake_servers();
        for change in new.changes_since(current) {
            info!("{change}");
        }
        *current = new;
        Ok(announce(lowered.iter().map(ToString::to_string)))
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
        let was_there = self.pools.entry(pool).is_some();
        if let Some(removed) = self.pools.remove(pool, Fate::Removed) {
            removed.retire();
        }
        Heap::remove_unpublished(&self.folder.heap(pool));
        let had_heap = Pool::delete_files(&self.folder.heap(pool))?;
        ensure!(had_heap || was_there, "there is no pool {pool}; kvctl pool list shows them");
        info!("pool {pool} is removed");
        self.apply(configuration, Refuse::Nothing)
    }

    fn apply(&self, configuration: &Configuration, refuse: Refuse) -> Result<()> {
        let is_wanted = |name: &str| name == DEFAULT_POOL || configuration.has_named_pool(name);
        for entry in self.pools.entries() {
            if !is_wanted(entry.name())
                && let Some(pool) = self.pools.remove(entry.name(), Fate::Dropped)
            {
                pool.close()?;
            }
        }
        self.pools.keyring.forget_all_but(is_wanted);
        // Set before we look, so that `notice_pools` cannot miss a default pool that comes up now.
        self.awaits_default_size.store(true, SeqCst);
        let mut pool_configs =
            configuration.pool_configs(&self.folder, self.pools.default_heap_bytes())?;
        if !pool_configs.iter().any(|pool_config| lacks_size(&pool_config.spec)) {
            self.awaits_default_size.store(false, SeqCst);
        }
        // What can fail comes first, since a cache that has shrunk cannot get its items back.
        pool_configs.sort_by_key(|pool_config| pool_config.spec.settings.evict);
        let (new, old): (Vec<_>, Vec<_>) =
            pool_configs.into_iter().partition(|it| self.pools.entry(&it.spec.name).is_none());
        let mut opening = Vec::new();
        for pool_config in new {
            let name = pool_config.spec.name.clone();
            opening.extend(in_pool(&self.folder, &name, self.start_pool(pool_config))?);
        }
        for down in opening.iter().filter(|_| refuse != Refuse::Nothing) {
            down.outage.await_attempt();
            if let Some(failure) = down.outage.failure()
                && (refuse == Refuse::AnyFailure || !failure.is_tolerable)
            {
                return in_pool(&self.folder, &down.name, Err(anyhow!(failure.text)));
            }
        }
        for pool_config in old {
            let name = pool_config.spec.name.clone();
            in_pool(&self.folder, &name, self.pools.update(pool_config))?;
        }
        crate::log::set_verbosity(configuration.top.options()?.verbose.into());
        self.governor.reconsider(configuration.ceiling()?);
        Ok(())
    }

    fn start_pool(&self, pool_config: PoolConfig) -> Result<Option<Arc<DownPool>>> {
        let mut listeners = Listener::tcp(&pool_config.server)?;
        if let Some(path) = &pool_config.server.unix_socket {
            listeners.push(Listener::unix(path, &pool_config.server)?);
        }
        self.pools.start(pool_config, listeners)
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
            .filter(|name| self.pools.entry(name).is_none());
        names.map(|name| {
            format!(
                "pool {name} is not in use, but keeps its memory until kvctl pool remove {name}"
            )
        })
    }
}

/// Logs them, and returns them for the user.
fn announce(notices: impl Iterator<Item = String>) -> String {
    notices.inspect(|notice| warn!("{notice}")).map(|notice| notice + "\n").collect()
}

/// Gives the attempts that are under way a moment, and says which of these pools are still down.
fn causes<'a>(down_pools: impl Iterator<Item = &'a Arc<DownPool>>) -> String {
    let mut text = String::new();
    for down in down_pools {
        down.outage.await_attempt();
        if !down.outage.is_over() {
            text += &format!("{}\n", down.outage.cause());
        }
    }
    text
}
