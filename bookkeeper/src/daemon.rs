//! The main thread: it accepts clients, watches the folder, and waits for a signal.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use kv_control::{DEFAULT_POOL, Folder};
use kv_gate::Gate;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::signal::Signal;
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tracing::{info, warn};

use crate::config::{Configuration, PoolConfig, Sources, records};
use crate::control::Control;
use crate::down::{Fate, NEWS_SIGNAL};
use crate::locked_folder::LockedFolder;
use crate::options::{Options, ProtectionPolicy};
use crate::pools::Pools;
use crate::process::{self, Background, PidFile};
use crate::server::Listener;
use crate::startup::Startup;
use crate::supervisor::Supervisor;
use crate::{check, clock, metrics, systemd};
use sd_notify::NotifyState;

/// How often we look until we are ready, and afterwards if the kernel cannot watch the folder for us.
const FALLBACK_POLL_MILLIS: u16 = 250;
/// Lets whoever is emptying the folder finish, before we fill it again.
const SETTLE: Duration = Duration::from_millis(50);

pub fn run(options: &Options, sources: Sources, mut configuration: Configuration) -> Result<()> {
    check::ensure_boot_id()?;
    let mut inherited = systemd::inherited_sockets()?;
    let log_file = configuration.memcached.log_file.as_deref();
    let background = if options.process.daemon { Some(Background::enter(log_file)?) } else { None };
    let signals = take_signals()?;
    options.process.raise_limits(options.server.conn_limit);
    let folder = options.folder();
    check::settings(&configuration, &folder, None)?;
    let pools = Arc::new(Pools::default());
    // While we may still be root, as memcached reads its key.
    pools.keyring.complete(&configuration, &folder)?;
    let mut listeners = Listener::tcp(&options.server)?;
    let for_metrics = options.metrics.map(metrics::listen).transpose()?;
    if let Some(user) = options.process.new_user() {
        LockedFolder::create(&folder, Some(user))?;
        process::become_user(user)?;
    }
    let mut locked =
        LockedFolder::take(&folder, systemd::take_control_socket(&mut inherited, &folder))?;
    for socket in inherited {
        listeners.push(Listener::inherited(socket)?);
    }
    if let Some(path) = &options.server.unix_socket {
        listeners.push(Listener::unix(path, &options.server)?);
    }
    let pid_file = options.process.pidfile.as_deref().map(PidFile::write).transpose();
    let _pid_file = configuration.memcached.excuse_pid_file(pid_file)?;
    let watch = watch_folder(&folder);

    records::read_all(&folder, &mut configuration)?;
    check::settings(&configuration, &folder, None)?;
    let pool_config = configuration.pool_config(DEFAULT_POOL, &folder, None)?;
    pools.keyring.complete(&configuration, &folder)?;
    let supervisor = start_default_pool(&pools, pool_config, listeners).and_then(|()| {
        check::settings(&configuration, &folder, pools.default_heap_bytes())?;
        Supervisor::start(pools.clone(), folder.clone(), sources, configuration)
    });
    let supervisor = Arc::new(supervisor.inspect_err(|_| {
        pools.abandon_down_pools();
        pools.await_abandoned();
    })?);
    let secret = locked.secret(rand::random())?;
    let control = Arc::new(Control::new(supervisor.clone(), secret));
    if let Some(listener) = for_metrics {
        metrics::serve(listener, pools.clone())?;
    }
    clock::watch(pools.clone())?;
    systemd::feed_watchdog(pools.clone())?;
    report_protection(options.access.protection);

    let mut startup = Startup::new(folder, background, options.verbose > 0);
    let mut result = serve_until_stopped(
        &signals,
        &mut locked,
        watch,
        secret,
        &supervisor,
        &control,
        &mut startup,
    );
    if startup.is_ready() || result.is_ok() {
        info!("shutting down");
        systemd::notify(NotifyState::Stopping);
    }
    pools.abandon_down_pools();
    for running in pools.all() {
        running.stop_server();
    }
    control.close();
    for running in pools.all() {
        // Every pool is closed, even after an error.
        result = result.and(running.pool.close());
    }
    pools.await_abandoned();
    result
}

fn start_default_pool(
    pools: &Arc<Pools>,
    config: PoolConfig,
    listeners: Vec<Listener>,
) -> Result<()> {
    let sizes_others = config.spec.heap_bytes.is_none() && !config.is_alone;
    if let Some(down) = pools.start(config, listeners)?.filter(|_| sizes_others) {
        down.outage.await_attempt();
    }
    Ok(())
}

/// Returns when we are told to stop.
fn serve_until_stopped(
    signals: &SignalFd,
    locked: &mut LockedFolder,
    mut watch: Option<Inotify>,
    secret: [u8; 16],
    supervisor: &Arc<Supervisor>,
    control: &Arc<Control>,
    startup: &mut Startup,
) -> Result<()> {
    loop {
        startup.review(&supervisor.pools)?;
        let signal = wait(signals, locked, watch.as_ref(), startup.is_ready())?;
        match signal {
            None => {}
            Some(Signal::SIGHUP) => supervisor.reload_in_background(),
            Some(NEWS_SIGNAL) => supervisor.notice_pools(),
            Some(_) => return Ok(()),
        }
        // A heap may have been deleted just before its pool came up, or while that was changing.
        let folder_may_have_changed =
            watch.as_ref().is_none_or(|watch| watch.read_events().is_ok())
                || signal == Some(NEWS_SIGNAL);
        if folder_may_have_changed {
            retire_displaced_heaps(&supervisor.pools);
            if !locked.is_in_place() {
                warn!("the folder was removed or replaced");
                *locked = LockedFolder::take(&locked.folder, None)?;
                watch = watch_folder(&locked.folder);
            }
            locked.restore_socket()?;
            locked.secret(secret)?;
            replace_retired_heaps(&supervisor.pools)?;
        }
        control.accept_all(&locked.listener);
    }
}

fn retire_displaced_heaps(pools: &Pools) {
    let mut any_is_retired = false;
    for running in pools.all().into_iter().filter(|running| !running.is_changing()) {
        any_is_retired |= running.pool.retire_if_displaced();
    }
    if any_is_retired {
        std::thread::sleep(SETTLE);
    }
}

/// Fails only if the default pool cannot get a new heap, and does not stay down for that.
fn replace_retired_heaps(pools: &Arc<Pools>) -> Result<()> {
    let is_alone = pools.entries().len() == 1;
    for running in pools.all().into_iter().filter(|running| !running.is_changing()) {
        // A restore may take long or fail, and must not hold up the other pools.
        let result = if is_alone || running.spec.read().backup.is_none() {
            running.pool.replace_if_retired()
        } else if running.pool.newest().store.is_retired() && running.pool.retire_if_displaced() {
            pools.reopen(&running)
        } else {
            Ok(())
        };
        if let Err(error) = result {
            if running.name == DEFAULT_POOL {
                return Err(error);
            }
            warn!("pool {} is out of use until the next reload: {error:#}", running.name);
            if let Some(pool) = pools.remove(&running.name, Fate::Dropped) {
                pool.retire();
            }
        }
        if let Some(server) = &*running.server.lock() {
            server.notify();
        }
    }
    Ok(())
}

/// Must come before any thread starts, since they inherit the mask.
fn take_signals() -> Result<SignalFd> {
    let signals = Signal::SIGTERM | Signal::SIGINT | Signal::SIGUSR1 | Signal::SIGHUP | NEWS_SIGNAL;
    (signals | Signal::SIGXFSZ).thread_block()?;
    SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)
        .context("cannot wait for signals")
}

fn watch_folder(folder: &Folder) -> Option<Inotify> {
    let events = AddWatchFlags::IN_DELETE | AddWatchFlags::IN_MOVE | AddWatchFlags::IN_MOVE_SELF;
    let watch = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK)
        .and_then(|watch| watch.add_watch(folder.path(), events).map(|_| watch));
    watch.inspect_err(|error| warn!("cannot watch the folder, so it will be polled: {error}")).ok()
}

/// Returns the signal, if one came.
fn wait(
    signals: &SignalFd,
    locked: &LockedFolder,
    watch: Option<&Inotify>,
    is_ready: bool,
) -> Result<Option<Signal>> {
    let readable = |source| PollFd::new(source, PollFlags::POLLIN);
    let mut sources = vec![readable(signals.as_fd()), readable(locked.listener.as_fd())];
    let mut timeout = PollTimeout::from(FALLBACK_POLL_MILLIS);
    if let Some(watch) = watch {
        sources.push(readable(watch.as_fd()));
        timeout = if is_ready { PollTimeout::NONE } else { timeout };
    }
    match poll(&mut sources, timeout) {
        Ok(_) | Err(Errno::EINTR) => Ok(signals
            .read_signal()?
            .and_then(|signal| Signal::try_from(signal.ssi_signo as i32).ok())),
        Err(error) => Err(error.into()),
    }
}

fn report_protection(policy: ProtectionPolicy) {
    match (Gate::unless_turned_off(), policy) {
        (Ok(_), _) => info!("protection keys work: clients run gated"),
        (Err(reason), ProtectionPolicy::Require) => info!("{reason}: clients run guarded"),
        (Err(reason), ProtectionPolicy::Prefer) => warn!(
            "{reason}: clients run ungated, so their stray writes can damage the cache \
             (--protection require prevents that, with slower writes)"
        ),
    }
}
