//! The main thread: it accepts clients, watches the folder, and waits for a signal.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use kv_control::{ConfigRequest, DEFAULT_POOL, Folder};
use kv_gate::Gate;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::signal::Signal;
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tracing::{info, warn};

use crate::config::{Configuration, Sources, records};
use crate::control::Control;
use crate::home::Home;
use crate::options::{Options, ProtectionPolicy};
use crate::pool::Pool;
use crate::pools::Pools;
use crate::process::{self, Background, PidFile};
use crate::server::{Listener, Server};
use crate::supervisor::Supervisor;
use crate::{check, limits, metrics, systemd};
use sd_notify::NotifyState;

/// How often the folder is looked at if the kernel cannot watch it for us.
const FALLBACK_POLL_MILLIS: u16 = 250;
/// Lets whoever is emptying the folder finish, before we fill it again.
const SETTLE: Duration = Duration::from_millis(50);

pub fn run(options: &Options, sources: Sources, mut configuration: Configuration) -> Result<()> {
    check::ensure_boot_id()?;
    let mut inherited = systemd::inherited_sockets()?;
    let background = options.process.daemon.then(Background::enter).transpose()?;
    let signals = take_signals()?;
    options.process.raise_limits(options.server.conn_limit);
    let folder = options.folder();
    check::settings(&configuration, &folder, None)?;
    let mut listeners = Listener::tcp(&options.server)?;
    let for_metrics = options.metrics.map(metrics::listen).transpose()?;
    if let Some(user) = options.process.new_user() {
        Home::create(&folder, Some(user))?;
        process::become_user(user)?;
    }
    let mut home = Home::occupy(&folder, systemd::take_control_socket(&mut inherited, &folder))?;
    listeners.extend(inherited.into_iter().map(Listener::inherited).collect::<Result<Vec<_>>>()?);

    if let Some(path) = &options.server.unix_socket {
        listeners.push(Listener::unix(path, &options.server)?);
    }
    let _pid_file = options.process.pidfile.as_deref().map(PidFile::write).transpose()?;
    let watch = watch_folder(&folder);

    records::read_all(&folder, &mut configuration)?;
    check::settings(&configuration, &folder, None)?;
    let plan = configuration.plan(DEFAULT_POOL, &folder, None)?;
    let pool = Pool::start(plan.spec.clone())?;
    let secret = home.secret(rand::random())?;
    let pools = Arc::new(Pools::default());
    pools.add(plan, pool, listeners)?;
    check::settings(&configuration, &folder, pools.default_heap_bytes())?;
    let supervisor =
        Arc::new(Supervisor::start(pools.clone(), folder.clone(), sources, configuration)?);
    let control = Arc::new(Control::new(supervisor.clone(), secret));
    for_metrics.map(|listener| metrics::serve(listener, pools.clone())).transpose()?;
    crate::clock::watch(pools.clone())?;
    systemd::feed_watchdog(pools.clone())?;
    report_protection(options.access.protection);
    info!("ready in {:?}", folder.path());
    systemd::notify(NotifyState::Ready);
    background.map(|background| background.ready(options.verbose > 0)).transpose()?;

    let result = attend(&signals, &mut home, watch, secret, &supervisor, &control);
    info!("shutting down");
    systemd::notify(NotifyState::Stopping);
    pools.all().iter().for_each(|member| drop(member.server.lock().take()));
    control.close();
    pools.all().iter().map(|member| member.pool.close()).fold(result, Result::and)
}

/// Returns when we are told to stop.
fn attend(
    signals: &SignalFd,
    home: &mut Home,
    mut watch: Option<Inotify>,
    secret: [u8; 16],
    supervisor: &Supervisor,
    control: &Arc<Control>,
) -> Result<()> {
    loop {
        match wait(signals, home, watch.as_ref())? {
            None => {}
            Some(libc::SIGHUP) => match supervisor.obey(DEFAULT_POOL, &ConfigRequest::Reload) {
                Ok(_) => info!("reloaded"),
                Err(error) => warn!("nothing was reloaded: {}", limits::explain(&error)),
            },
            Some(_) => return Ok(()),
        }
        if watch.as_ref().is_none_or(|watch| watch.read_events().is_ok()) {
            let members = supervisor.pools.all();
            if members.iter().filter(|member| member.pool.retire_if_displaced()).count() > 0 {
                std::thread::sleep(SETTLE);
            }
            if !home.is_in_place() {
                warn!("the folder was removed or replaced");
                *home = Home::occupy(&home.folder, None)?;
                watch = watch_folder(&home.folder);
            }
            home.restore_socket()?;
            home.secret(secret)?;
            for member in members {
                match member.pool.replace_if_retired() {
                    Err(error) if member.name != DEFAULT_POOL => {
                        warn!(
                            "pool {} is out of use until the next reload: {error:#}",
                            member.name
                        );
                        supervisor.pools.withdraw(&member.name).inspect(|pool| pool.retire());
                    }
                    result => result?,
                }
                member.server.lock().iter().for_each(Server::notify);
            }
        }
        control.accept_all(&home.listener);
    }
}

/// Must come before any thread starts, since they inherit the mask.
fn take_signals() -> Result<SignalFd> {
    let signals = Signal::SIGTERM | Signal::SIGINT | Signal::SIGUSR1 | Signal::SIGHUP;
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
fn wait(signals: &SignalFd, home: &Home, watch: Option<&Inotify>) -> Result<Option<i32>> {
    let sources =
        [signals.as_fd(), home.listener.as_fd()].into_iter().chain(watch.map(AsFd::as_fd));
    let mut sources: Vec<_> =
        sources.map(|source| PollFd::new(source, PollFlags::POLLIN)).collect();
    let timeout = watch.map_or(FALLBACK_POLL_MILLIS.into(), |_| PollTimeout::NONE);
    match poll(&mut sources, timeout) {
        Ok(_) | Err(Errno::EINTR) => {
            Ok(signals.read_signal()?.map(|signal| signal.ssi_signo as i32))
        }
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
