//! Going through the steps of a start, or of a change of settings, without taking them.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result};
use kv_control::{DEFAULT_POOL, Folder};
use nix::unistd::geteuid;
use socket2::{Domain, Socket, Type};
use tracing::info;

use super::clashes::Endpoint;
use super::process::ensure_boot_id;
use super::running::Running;
use super::settings::settings;
use crate::config::{Configuration, PoolConfig, in_pool, records};
use crate::down::is_about_backup;
use crate::dry_run::DryRun;
use crate::locked_folder::{self, LockedFolder};
use crate::options::{Options, ServerOptions};
use crate::process::{self, PidFile};
use crate::security::Keyring;
use crate::server::Listener;
use crate::{pool, slow_disk};

const ADDRESS_SETTINGS: &[&str] = &["listen", "port"];
const HEAP_SETTINGS: &[&str] = &["backup", "slow-tier", "slow-tier-spill"];

struct Trial {
    running: Running,
    dry_run: DryRun,
}

/// `--check`: fails as `daemon::run` would once the running bookkeeper, if any, has stopped. It
/// takes the steps in the same order, and as the same user.
pub fn start(options: &Options, mut configuration: Configuration, has_file: bool) -> Result<()> {
    ensure_boot_id()?;
    options.process.raise_limits(options.server.conn_limit);
    let folder = folder_to_check(options, has_file);
    settings(&configuration, &folder, None)?;

    let keyring = Keyring::default();
    // The service never is root, so its files must suit its own user.
    if options.process.user.is_some() {
        keyring.complete(&configuration, &folder)?;
    }

    let mut trial = Trial { running: Running::default(), dry_run: DryRun::default() };
    trial.running.ask(&folder);
    if options.named_folder().is_none() && folder != Folder::system() {
        trial.running.ask(&Folder::system());
    }
    trial.try_addresses(&options.server)?;
    trial.try_metrics(options)?;
    LockedFolder::try_create(&folder, &mut trial.dry_run)?;
    become_its_user(options, &folder)?;
    LockedFolder::try_take(&folder, &trial.dry_run)?;
    trial.try_unix_socket(&options.server)?;
    configuration.memcached.excuse_pid_file(trial.try_pid_file(options))?;

    records::read_all(&folder, &mut configuration)?;
    settings(&configuration, &folder, None)?;
    keyring.complete(&configuration, &folder)?;
    let heap_bytes = trial.try_heap(&configuration.pool_config(DEFAULT_POOL, &folder, None)?)?;
    settings(&configuration, &folder, Some(heap_bytes))?;
    let mut pool_configs = configuration.pool_configs(&folder, Some(heap_bytes))?.split_off(1);
    pool_configs.sort_by_key(|pool_config| pool_config.spec.settings.evict);
    for pool_config in &pool_configs {
        in_pool(&folder, &pool_config.spec.name, trial.try_sockets(pool_config, |_| true))?;
        in_pool(&folder, &pool_config.spec.name, trial.try_heap(pool_config))?;
    }
    Ok(())
}

/// Fails if `new` could not take over from `current`, whether at once or at the next restart. What
/// is the same in both works already, and is not tried. A pool that `may_be_down` may have a bad
/// backup.
pub fn change(
    current: &Configuration,
    new: &Configuration,
    folder: &Folder,
    present_bytes: Option<usize>,
    may_be_down: impl Fn(&str) -> bool,
) -> Result<()> {
    let options = new.top.options()?;
    let differs = |names: &[&str]| new.differs_from(current, DEFAULT_POOL, names);
    if differs(&["dir", "user"]) {
        // What another folder or another user allows is for `--check` to find out.
        return settings(new, &options.folder(), present_bytes);
    }
    settings(new, folder, present_bytes)?;

    let running = Running::with(&current.all_options()?);
    let mut trial = Trial { running, dry_run: DryRun::default() };
    // A start opens these addresses before it gives up root, as we may have done by now.
    let unless_root_may = |result: Result<()>| match result {
        Err(error) if options.process.user.is_some() && is_denial(&error) => Ok(()),
        result => result,
    };
    if differs(ADDRESS_SETTINGS) {
        unless_root_may(trial.try_addresses(&options.server))?;
    }
    if differs(&["metrics"]) {
        unless_root_may(trial.try_metrics(&options))?;
    }
    if differs(&["pidfile"]) {
        new.memcached.excuse_pid_file(trial.try_pid_file(&options))?;
    }
    for pool_config in &new.pool_configs(folder, present_bytes)? {
        let name = &pool_config.spec.name;
        let is_changed = |names: &[&str]| {
            let was_tried = name == DEFAULT_POOL && names == ADDRESS_SETTINGS;
            !was_tried && new.differs_from(current, name, names)
        };
        in_pool(folder, name, trial.try_sockets(pool_config, is_changed))?;
        if is_changed(HEAP_SETTINGS) {
            match trial.try_heap_unless_it_hangs(pool_config) {
                Err(error) if may_be_down(name) && is_about_backup(&error) => {}
                result => in_pool(folder, name, result)?,
            }
        }
    }
    Ok(())
}

/// The service's unit names its folder, so its config file does not.
fn folder_to_check(options: &Options, has_file: bool) -> Folder {
    let (folder, system) = (options.folder(), Folder::system());
    let is_for_the_service = has_file
        && geteuid().is_root()
        && options.named_folder().is_none()
        && !locked_folder::is_locked(folder.path())
        && locked_folder::is_locked(system.path());
    if !is_for_the_service {
        return folder;
    }
    info!("checking for the bookkeeper that runs in {:?}; --dir names another", system.path());
    system
}

/// Without `-u`, root checks as the user of the running bookkeeper, who will also restart it.
fn become_its_user(options: &Options, folder: &Folder) -> Result<()> {
    if let Some(user) = options.process.new_user() {
        return process::become_user(user);
    }
    if geteuid().is_root()
        && options.process.user.is_none()
        && locked_folder::is_locked(folder.path())
        && let Ok(heap) = folder.heap(DEFAULT_POOL).symlink_metadata()
        && heap.uid() != 0
    {
        process::take_ids(heap.uid().into(), heap.gid().into()).with_context(|| {
            format!("cannot become user {}, who runs the bookkeeper", heap.uid())
        })?;
    }
    Ok(())
}

fn is_denial(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == ErrorKind::PermissionDenied)
}

impl Trial {
    /// `is_changed` says whether the parts that depend on some settings need a trial.
    fn try_sockets(
        &self,
        pool_config: &PoolConfig,
        is_changed: impl Fn(&[&str]) -> bool,
    ) -> Result<()> {
        if is_changed(ADDRESS_SETTINGS) {
            self.try_addresses(&pool_config.server)?;
        }
        if is_changed(&["unix-socket"]) {
            self.try_unix_socket(&pool_config.server)?;
        }
        Ok(())
    }

    /// A disk that does not answer is left to the start of the pool, which nobody else waits for.
    fn try_heap_unless_it_hangs(&mut self, pool_config: &PoolConfig) -> Result<()> {
        if pool_config.spec.backup.is_none() {
            return self.try_heap(pool_config).map(drop);
        }
        let (spec, mut dry_run) = (pool_config.spec.clone(), self.dry_run.clone());
        let is_running = self.running.exists;
        let try_start =
            move |_: &_| pool::try_start(&spec, is_running, &mut dry_run).map(|_| dry_run);
        if let Some(dry_run) = slow_disk::ask(&pool_config.spec.path, try_start) {
            self.dry_run = dry_run?;
        }
        Ok(())
    }

    fn try_heap(&mut self, pool_config: &PoolConfig) -> Result<usize> {
        pool::try_start(&pool_config.spec, self.running.exists, &mut self.dry_run)
    }

    fn try_addresses(&self, server: &ServerOptions) -> Result<()> {
        for listen in server.addresses()? {
            match self.try_bind(Endpoint::of_server(listen.address)) {
                Err(error) if listen.is_optional && error.kind() != ErrorKind::AddrInUse => {}
                result => result.with_context(|| {
                    format!("cannot listen on {}; change -p or -l", listen.address)
                })?,
            }
        }
        Ok(())
    }

    fn try_metrics(&self, options: &Options) -> Result<()> {
        let Some(address) = options.metrics else { return Ok(()) };
        self.try_bind(Endpoint::of_metrics(address))
            .with_context(|| format!("cannot listen on {address}; change --metrics"))
    }

    /// A socket that is bound with `SO_REUSEADDR`, and never listens, is in no server's way.
    fn try_bind(&self, endpoint: Endpoint) -> io::Result<()> {
        let socket = Socket::new(Domain::for_address(endpoint.address), Type::STREAM, None)?;
        if endpoint.address.is_ipv6() {
            socket.set_only_v6(endpoint.is_v6_only)?;
        }
        socket.set_reuse_address(true)?;
        match socket.bind(&endpoint.address.into()) {
            Err(error)
                if error.kind() == ErrorKind::AddrInUse
                    && self.running.holds_endpoint(&endpoint) =>
            {
                Ok(())
            }
            result => result,
        }
    }

    fn try_unix_socket(&self, server: &ServerOptions) -> Result<()> {
        let Some(path) = &server.unix_socket else { return Ok(()) };
        Listener::try_unix(path, self.running.holds_unix_socket(path), &self.dry_run)
    }

    fn try_pid_file(&self, options: &Options) -> Result<()> {
        let Some(path) = &options.process.pidfile else { return Ok(()) };
        PidFile::try_write(path, &self.dry_run)
    }
}
