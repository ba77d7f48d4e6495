//! Showing and changing a configuration, for `kvctl config` and `kvctl pool`.

use anyhow::{Result, ensure};
use kv_control::DEFAULT_POOL;

use super::configuration::{Configuration, check_name};
use super::setting::{FIXED, GLOBAL, check_not_global, name_of, setting, settings};
use super::values::Values;
use crate::size::MIB;

impl Configuration {
    /// One setting's value, or with no name, all of the pool's settings.
    pub fn show(&self, pool: &str, name: Option<&str>) -> Result<String> {
        let own = || self.values(pool).map(|values| self.with_inherited(values));
        let Some(name) = name else { return Ok(listing(&own()?, pool)) };
        let setting = setting(name)?;
        let values = if GLOBAL.contains(&name_of(&setting)) { &self.top } else { &own()? };
        Ok(values.in_toml(&setting).map_or(String::new(), |value| value + "\n"))
    }

    pub fn change(
        &mut self,
        pool: &str,
        name: &str,
        words: &[String],
        is_down: bool,
    ) -> Result<()> {
        let name = name_of(&setting(name)?).to_owned();
        ensure!(
            !needs_restart(&name, is_down),
            "{name} cannot change at run time; edit the config file and restart"
        );
        self.set(pool, &name, words)
    }

    pub fn add_pool(&mut self, pool: &str, settings: &[(String, Vec<String>)]) -> Result<()> {
        check_name(pool)?;
        ensure!(!self.has_named_pool(pool), "there is a pool {pool} already");
        self.pools.insert(pool.into(), Values::default());
        for (name, words) in settings {
            self.set(pool, name, words)?;
        }
        Ok(())
    }

    /// Returns whether there was one.
    pub fn remove_pool(&mut self, pool: &str) -> bool {
        self.pools.remove(pool).is_some()
    }

    /// memcached's `cache_memlimit` changes the default heap's size without telling us.
    pub fn note_default_heap(&mut self, bytes: usize) {
        if !self.top.0.contains_key("max-memory") {
            self.top.0.insert("memory-limit".into(), vec![(bytes / MIB).to_string().into()]);
        }
    }

    /// Takes the settings that need a restart from `running`. Returns those that were different.
    pub fn keep_fixed_settings(
        &mut self,
        running: &Self,
        is_down: impl Fn(&str) -> bool,
    ) -> Vec<&'static str> {
        let mut deferred = Vec::new();
        for (pool, values) in &mut self.pools {
            if let Some(running) = running.pools.get(pool) {
                deferred.extend(keep_fixed(values, running, is_down(pool)));
            }
        }
        deferred.extend(keep_fixed(&mut self.top, &running.top, is_down(DEFAULT_POOL)));
        deferred
    }

    /// Whether a restart would change where the pool listens, or who can reach it there.
    pub fn moves(&self, running: &Self, pool: &str) -> bool {
        self.differs_from(running, pool, &["listen", "port", "unix-mask", "unix-socket"])
    }

    /// Whether the pool is new, or has another value for one of these settings.
    pub fn differs_from(&self, old: &Self, pool: &str, names: &[&str]) -> bool {
        let (Ok(new), Ok(old)) = (self.values(pool), old.values(pool)) else { return true };
        names.iter().any(|&name| new.0.get(name) != old.0.get(name))
    }

    /// A line for the log for each setting that differs.
    pub fn changes_since(&self, old: &Self) -> Vec<String> {
        let mut lines = Vec::new();
        for (pool, values) in &self.pools {
            if let Some(old) = old.pools.get(pool) {
                lines
                    .extend(changes(old, values).iter().map(|line| format!("pool {pool}: {line}")));
            }
        }
        lines.extend(changes(&old.top, &self.top));
        lines
    }

    fn set(&mut self, pool: &str, name: &str, words: &[String]) -> Result<()> {
        let values = self.values_mut(pool)?;
        let setting = setting(name)?;
        if pool != DEFAULT_POOL {
            check_not_global(name_of(&setting))?;
        }
        let mut given = Values::default();
        given.set(&setting, words.iter().map(Into::into).collect())?;
        ensure_absolute_credentials(&given)?;
        values.0.extend(given.0);
        Ok(())
    }
}

/// A relative path would begin in the bookkeeper's directory, which whoever runs `kvctl` cannot see.
fn ensure_absolute_credentials(given: &Values) -> Result<()> {
    let security = given.options()?.server.security;
    for (name, path) in [
        ("auth-file", security.auth_file),
        ("ssl-ca-cert", security.tls.ssl_ca_cert),
        ("ssl-chain-cert", security.tls.ssl_chain_cert),
        ("ssl-key", security.tls.ssl_key),
    ] {
        let Some(path) = path else { continue };
        ensure!(
            path.is_absolute(),
            "{name} cannot be {path:?}: the bookkeeper has another working directory than kvctl, \
             so write an absolute path"
        );
    }
    Ok(())
}

/// A pool that is down has no backup open, and another one may be what it needs.
fn needs_restart(name: &str, is_down: bool) -> bool {
    FIXED.contains(&name) && !(is_down && name.starts_with("backup"))
}

fn keep_fixed(new: &mut Values, running: &Values, is_down: bool) -> Vec<&'static str> {
    let mut deferred = Vec::new();
    for name in FIXED.into_iter().filter(|name| needs_restart(name, is_down)) {
        if new.0.remove(name).as_ref() != running.0.get(name) {
            deferred.push(name);
        }
        if let Some(words) = running.0.get(name) {
            new.0.insert(name.into(), words.clone());
        }
    }
    deferred
}

fn changes(old: &Values, new: &Values) -> Vec<String> {
    let mut lines = Vec::new();
    for setting in settings() {
        let value = new.in_toml(&setting);
        if value != old.in_toml(&setting) {
            let value = value.as_deref().unwrap_or("unset");
            lines.push(format!("{} is now {value}", name_of(&setting)));
        }
    }
    lines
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
