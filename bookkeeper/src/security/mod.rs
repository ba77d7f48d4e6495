//! Each pool's certificates and passwords, from before it starts until it is removed.

mod certificates;
mod credentials;
mod lowering;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use kv_control::Folder;
use parking_lot::{Mutex, RwLock};

pub use credentials::{Credentials, Demands, Files};
pub use lowering::lowerings;

use crate::config::{Configuration, in_pool};

/// One pool's credentials, which can be replaced while it runs.
pub struct Security(RwLock<Arc<Credentials>>);

impl Security {
    pub fn current(&self) -> Arc<Credentials> {
        self.0.read().clone()
    }

    /// After an error, the old certificates stay in use.
    pub fn refresh_certificates(&self) -> Result<()> {
        loop {
            let old = self.current();
            let new = old.with_fresh_certificates()?;
            // A change of settings that has come in between must not be undone.
            let mut current = self.0.write();
            if Arc::ptr_eq(&current, &old) {
                *current = new.into();
                return Ok(());
            }
        }
    }
}

/// The credentials of all pools at one moment.
pub struct Loaded {
    by_pool: BTreeMap<String, Arc<Credentials>>,
    /// For whoever asked for the change.
    pub notices: Vec<String>,
}

impl Loaded {
    pub fn is_empty(&self) -> bool {
        self.by_pool.values().all(|credentials| credentials.is_empty())
    }
}

#[derive(Default)]
pub struct Keyring(Mutex<BTreeMap<String, Arc<Security>>>);

impl Keyring {
    /// A pool whose files have not been read does not start, so that it is never open by mistake.
    pub fn of(&self, pool: &str) -> Result<Arc<Security>> {
        self.0.lock().get(pool).cloned().context("its credentials have not been read")
    }

    /// Reads the files that the pools need, and changes nothing.
    pub fn read(
        &self,
        configuration: &Configuration,
        folder: &Folder,
        files: Files,
    ) -> Result<Loaded> {
        let mut loaded = Loaded { by_pool: BTreeMap::new(), notices: Vec::new() };
        for pool_config in configuration.pool_configs(folder, None)? {
            let name = pool_config.spec.name;
            let old = self.of(&name).ok().map(|security| security.current());
            let new =
                Credentials::read(&pool_config.server, old.as_deref(), files, &mut loaded.notices);
            let new = in_pool(folder, &name, new)?;
            loaded.by_pool.insert(name, new.into());
        }
        Ok(loaded)
    }

    pub fn in_use(&self) -> Loaded {
        let by_pool = self.0.lock().iter().map(|(name, it)| (name.clone(), it.current())).collect();
        Loaded { by_pool, notices: Vec::new() }
    }

    /// Workers notice when they are next woken.
    pub fn install(&self, new: &Loaded, is_chosen: impl Fn(&str) -> bool) {
        for (name, credentials) in new.by_pool.iter().filter(|(name, _)| is_chosen(name)) {
            let first = || Security(credentials.clone().into()).into();
            let mut all = self.0.lock();
            *all.entry(name.clone()).or_insert_with(first).0.write() = credentials.clone();
        }
    }

    /// Reads the files that are in use again, and installs the good ones. Returns the others' errors.
    pub fn refresh(&self, folder: &Folder, notices: &mut Vec<String>) -> Vec<String> {
        let (mut loaded, mut all_errors) = (self.in_use(), Vec::new());
        for (name, credentials) in &mut loaded.by_pool {
            let mut errors = Vec::new();
            *credentials = credentials.reread(notices, &mut errors).into();
            let named =
                errors.into_iter().filter_map(|it| in_pool::<()>(folder, name, Err(it)).err());
            all_errors.extend(named.map(|error| format!("{error:#}")));
        }
        self.install(&loaded, |_| true);
        all_errors
    }

    /// Reads and installs what is not in use yet.
    pub fn complete(&self, configuration: &Configuration, folder: &Folder) -> Result<()> {
        self.install(&self.read(configuration, folder, Files::New)?, |_| true);
        Ok(())
    }

    /// A later pool of the same name must read its files anew.
    pub fn forget_all_but(&self, is_wanted: impl Fn(&str) -> bool) {
        self.0.lock().retain(|name, _| is_wanted(name));
    }
}
