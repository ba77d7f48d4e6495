//! The settings of a running bookkeeper, and the parts that they govern.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use kv_control::ConfigRequest;
use parking_lot::{Mutex, RwLock};
use tracing::{info, warn};

use super::{Sources, Values, name_of, setting, settings};
use crate::control::Policy;
use crate::pool::Pool;
use crate::server::Server;
use crate::size::MIB;

const MEMORY_LIMIT: &str = "memory-limit";
/// All others can change at run time.
const FIXED: [&str; 15] = [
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
    "threads",
    "unix-mask",
    "unix-socket",
    "user",
];

pub struct Live {
    pub pool: Arc<Pool>,
    pub policy: RwLock<Policy>,
    pub server: Mutex<Option<Server>>,
    sources: Sources,
    values: Mutex<Values>,
}

impl Live {
    pub fn new(
        pool: Arc<Pool>,
        policy: Policy,
        server: Option<Server>,
        sources: Sources,
        values: Values,
    ) -> Self {
        Self { pool, policy: policy.into(), server: server.into(), sources, values: values.into() }
    }

    /// Returns what to tell the user. After an error, nothing has changed.
    pub fn obey(&self, request: &ConfigRequest) -> Result<String> {
        let mut values = self.values.lock();
        // `cache_memlimit` changes it too.
        let mib = self.pool.heap().store.geometry().heap_bytes / MIB;
        values.0.insert(MEMORY_LIMIT.into(), vec![mib.to_string().into()]);
        let (new, notices) = match request {
            ConfigRequest::Get(None) => return Ok(listing(&values)),
            ConfigRequest::Get(Some(name)) => {
                return Ok(values
                    .in_toml(&setting(name)?)
                    .map_or(String::new(), |value| value + "\n"));
            }
            ConfigRequest::Set { name, words } => {
                let (setting, mut new) = (setting(name)?, values.clone());
                let name = name_of(&setting);
                ensure!(
                    !FIXED.contains(&name),
                    "{name} cannot change at run time; edit the config file and restart"
                );
                new.set(&setting, words.iter().map(Into::into).collect())?;
                (new, Vec::new())
            }
            ConfigRequest::Reload => self.reread(&values)?,
        };
        self.apply(&new)?;
        for setting in settings().filter(|setting| new.in_toml(setting) != values.in_toml(setting))
        {
            info!(
                "{} is now {}",
                name_of(&setting),
                new.in_toml(&setting).as_deref().unwrap_or("unset")
            );
        }
        *values = new;
        notices.iter().for_each(|notice| warn!("{notice}"));
        Ok(notices.into_iter().map(|notice| notice + "\n").collect())
    }

    fn reread(&self, old: &Values) -> Result<(Values, Vec<String>)> {
        self.sources
            .file
            .as_ref()
            .context("there is no file to reload; start kv-bookkeeper with --config")?;
        let (mut new, mut notices) = (self.sources.read()?, Vec::new());
        for name in FIXED {
            if new.0.remove(name).as_ref() != old.0.get(name) {
                notices.push(format!("{name} will change at the next restart"));
            }
            new.0.extend(old.0.get(name).map(|words| (name.into(), words.clone())));
        }
        Ok((new, notices))
    }

    fn apply(&self, values: &Values) -> Result<()> {
        let options = values.options()?;
        let spec = options
            .spec(&kv_control::Folder::at(self.pool.newest().folder()), kv_control::DEFAULT_POOL)?;
        self.pool.reconfigure(|old| *old = spec)?;
        crate::log::set_verbosity(options.verbose.into());
        self.policy.write().access = options.access;
        self.server.lock().iter().for_each(|server| server.reconfigure(&options.server));
        Ok(())
    }
}

/// It is a config file itself.
fn listing(values: &Values) -> String {
    let shown = settings()
        .filter(|setting| !setting.is_hide_set() || values.0.contains_key(name_of(setting)));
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
