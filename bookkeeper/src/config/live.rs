//! The settings of a running bookkeeper, and the parts that they govern.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use kv_control::{ConfigRequest, DEFAULT_POOL, Folder, Refusal};
use parking_lot::Mutex;
use tracing::{info, warn};

use super::pools::{GLOBAL, check_name, check_not_global, describe, record_of, write_record};
use super::{Configuration, Sources, Values, name_of, setting, settings};
use crate::governor::Governor;
use crate::pool::Pool;
use crate::pools::Pools;
use crate::size::MIB;

/// All others can change at run time.
const FIXED: [&str; 18] = [
    "backup",
    "cleaners",
    "daemon",
    "dir",
    "enable-coredumps",
    "listen",
    "listen-backlog",
    "lock-memory",
    "metrics",
    "pidfile",
    "port",
    "slow-tier",
    "slow-tier-spill",
    "threads",
    "unix-mask",
    "unix-socket",
    "user",
    "write-backs",
];

pub struct Live {
    pub pools: Arc<Pools>,
    folder: Folder,
    governor: Governor,
    sources: Sources,
    configuration: Mutex<Configuration>,
}

impl Live {
    /// Starts the named pools beside the default one.
    pub fn start(
        pools: Arc<Pools>,
        folder: Folder,
        sources: Sources,
        configuration: Configuration,
    ) -> Result<Self> {
        let governor = Governor::start(pools.clone(), folder.path().into())?;
        let live = Self { pools, folder, governor, sources, configuration: configuration.into() };
        live.apply(&live.configuration.lock())?;
        live.strays().for_each(|notice| warn!("{notice}"));
        Ok(live)
    }

    /// Returns what to tell the user. After an error, nothing has changed.
    pub fn obey(&self, pool: &str, request: &ConfigRequest) -> Result<String> {
        let mut old = self.configuration.lock();
        // `cache_memlimit` changes it too.
        if let Some(bytes) =
            self.pools.default_heap_bytes().filter(|_| !old.top.0.contains_key("max-memory"))
        {
            old.top.0.insert("memory-limit".into(), vec![(bytes / MIB).to_string().into()]);
        }
        let (mut new, mut notices) = (old.clone(), Vec::new());
        match request {
            ConfigRequest::Get(None) => return Ok(listing(new.values(pool)?, pool)),
            ConfigRequest::Get(Some(name)) => {
                let setting = setting(name)?;
                let values = new.values(if GLOBAL.contains(&name_of(&setting)) {
                    DEFAULT_POOL
                } else {
                    pool
                })?;
                return Ok(values.in_toml(&setting).map_or(String::new(), |value| value + "\n"));
            }
            ConfigRequest::Set { name, words } => {
                let name = name_of(&setting(name)?).to_owned();
                ensure!(
                    !FIXED.contains(&&*name),
                    "{name} cannot change at run time; edit the config file and restart"
                );
                set(new.values(pool)?, pool, &name, words)?;
            }
            ConfigRequest::Reload => new = self.reread(&old, &mut notices)?,
            ConfigRequest::CreatePool(given) => {
                check_name(pool)?;
                ensure!(
                    new.pools.insert(pool.into(), Values::default()).is_none(),
                    "there is a pool {pool} already"
                );
                given
                    .iter()
                    .try_for_each(|(name, words)| set(new.values(pool)?, pool, name, words))?;
            }
            ConfigRequest::RemovePool => {
                return self.remove(pool, &mut old).map(|()| String::new());
            }
        }
        new.check(&self.folder, self.pools.default_heap_bytes())?;
        let applied = self.apply(&new).and_then(|()| match request {
            ConfigRequest::CreatePool(_) => write_record(&self.folder, pool, new.values(pool)?),
            ConfigRequest::Set { .. } if record_of(&self.folder, pool).exists() => {
                write_record(&self.folder, pool, new.values(pool)?)
            }
            _ => Ok(()),
        });
        if let Err(error) = applied {
            return Err(match self.apply(&old) {
                Ok(()) => error,
                Err(second) => error.context(format!("not all could be put back ({second:#})")),
            });
        }
        log_changes(&old, &new);
        *old = new;
        notices.extend(self.strays().filter(|_| *request == ConfigRequest::Reload));
        notices.iter().for_each(|notice| warn!("{notice}"));
        Ok(notices.into_iter().map(|notice| notice + "\n").collect())
    }

    fn remove(&self, pool: &str, configuration: &mut Configuration) -> Result<()> {
        check_name(pool)?;
        ensure!(
            !self.sources.read()?.pools.contains_key(pool),
            "pool {pool} is in the config file; take it out there first"
        );
        configuration
            .pools
            .remove(pool)
            .map(|_| std::fs::remove_file(record_of(&self.folder, pool)));
        let withdrawn = self.pools.withdraw(pool).inspect(|pool| pool.retire());
        let had_heap = Pool::delete_files(&self.folder.heap(pool))?;
        ensure!(
            had_heap || withdrawn.is_some(),
            "there is no pool {pool}; kvctl pool list shows them"
        );
        info!("pool {pool} is removed");
        self.apply(configuration)
    }

    fn reread(&self, old: &Configuration, notices: &mut Vec<String>) -> Result<Configuration> {
        self.sources
            .file
            .as_ref()
            .context("there is no file to reload; start kv-bookkeeper with --config")?;
        let mut new = self.sources.read()?.with_created_pools(&self.folder)?;
        let named =
            new.pools.iter_mut().filter_map(|(pool, new)| Some((new, old.pools.get(pool)?)));
        for (new, old) in named.chain([(&mut new.top, &old.top)]) {
            for name in FIXED {
                if new.0.remove(name).as_ref() != old.0.get(name) {
                    notices.push(format!("{name} will change at the next restart"));
                }
                new.0.extend(old.0.get(name).map(|words| (name.into(), words.clone())));
            }
        }
        Ok(new)
    }

    fn apply(&self, configuration: &Configuration) -> Result<()> {
        let names = || [DEFAULT_POOL].into_iter().chain(configuration.named_pools());
        for member in
            self.pools.all().iter().filter(|member| names().all(|name| name != member.name))
        {
            self.pools.withdraw(&member.name).map(|pool| pool.close()).transpose()?;
        }
        let plan = |name| configuration.plan(name, &self.folder, self.pools.default_heap_bytes());
        let mut plans = names().map(plan).collect::<Result<Vec<_>>>()?;
        // What can fail comes first, since a cache that has shrunk cannot get its items back.
        plans.sort_by_key(|plan| {
            (self.pools.get(&plan.spec.name).is_some(), plan.spec.settings.evict)
        });
        for plan in plans {
            let (name, provided) = (plan.spec.name.clone(), self.pools.provide(plan));
            if name == DEFAULT_POOL {
                provided
            } else {
                provided.with_context(|| describe(&self.folder, &name))
            }?;
        }
        crate::log::set_verbosity(configuration.top.options()?.verbose.into());
        self.governor.reconsider(configuration.ceiling()?);
        Ok(())
    }

    /// Why there is no such pool to attach to.
    pub fn absence_of(&self, pool: &str) -> Refusal {
        if self.folder.pools_with("heap").iter().any(|name| name == pool) {
            return Refusal::Failed(format!(
                "pool {pool} has items but is not in use; put it in the config file and reload, or \
                 run kvctl pool create {pool}"
            ));
        }
        Refusal::NoPool(pool.chars().take(64).collect())
    }

    fn strays(&self) -> impl Iterator<Item = String> {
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

fn set(values: &mut Values, pool: &str, name: &str, words: &[String]) -> Result<()> {
    let setting = setting(name)?;
    if pool != DEFAULT_POOL {
        check_not_global(name_of(&setting))?;
    }
    values.set(&setting, words.iter().map(Into::into).collect())
}

fn log_changes(old: &Configuration, new: &Configuration) {
    let named = new
        .pools
        .iter()
        .filter_map(|(pool, new)| Some((format!("pool {pool}: "), old.pools.get(pool)?, new)));
    for (prefix, old, new) in named.chain([(String::new(), &old.top, &new.top)]) {
        for setting in settings().filter(|setting| new.in_toml(setting) != old.in_toml(setting)) {
            info!(
                "{prefix}{} is now {}",
                name_of(&setting),
                new.in_toml(&setting).as_deref().unwrap_or("unset")
            );
        }
    }
}

/// It is a config file itself, or a pool's section of one.
fn listing(values: &Values, pool: &str) -> String {
    let shown = settings()
        .filter(|setting| !setting.is_hide_set() || values.0.contains_key(name_of(setting)))
        .filter(|setting| pool == DEFAULT_POOL || !GLOBAL.contains(&name_of(setting)));
    let lines = shown.map(|setting| {
        let name = name_of(&setting);
        let remark = if FIXED.contains(&name) { "  # needs a restart" } else { "" };
        match values.in_toml(&setting) {
            Some(value) => format!("{name} = {value}{remark}\n"),
            None => format!("# {name} is not set{remark}\n"),
        }
    });
    lines.collect()
}
