//! The main thread: it accepts clients, watches the folder, and waits for a signal.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use kv_control::{DEFAULT_POOL, Folder};
use kv_gate::Gate;
use kv_store::Settings;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tracing::{info, warn};

use crate::control::{Control, Policy};
use crate::home::Home;
use crate::log;
use crate::options::{Options, ProtectionPolicy};
use crate::pool::{Pool, PoolSpec};
use crate::process::{self, Background, PidFile};
use crate::server::{Listener, Server};

/// How often the folder is looked at if the kernel cannot watch it for us.
const FALLBACK_POLL_MILLIS: u16 = 250;
/// Lets whoever is emptying the folder finish, before we fill it again.
const SETTLE: Duration = Duration::from_millis(50);

pub fn run(mut options: Options) -> Result<()> {
    log::set_verbosity(options.verbose.into());
    options.memcached.apply(&mut options.server)?.iter().for_each(|notice| warn!("{notice}"));
    let background = options.process.daemon.then(Background::enter).transpose()?;
    let signals = take_signals()?;
    options.process.raise_limits(options.server.conn_limit);
    let mut listeners = Listener::tcp(&options.server)?;
    let mut folder = options.dir.as_deref().map(Folder::at).or_else(Folder::from_environment);
    if let Some(user) = options.process.new_user() {
        Home::create(folder.get_or_insert_with(Folder::system), Some(user))?;
        process::become_user(user)?;
    }
    let mut home = Home::occupy(&folder.unwrap_or_else(Folder::own))?;
    if let Some(path) = &options.server.unix_socket {
        listeners.push(Listener::unix(path, &options.server)?);
    }
    let _pid_file = options.process.pidfile.as_deref().map(PidFile::write).transpose()?;
    let mut watch = watch_folder(&home.folder);
    let spec = PoolSpec {
        path: home.folder.heap(DEFAULT_POOL),
        geometry: options.memory_limit,
        settings: Settings {
            max_value_bytes: options.max_item_size,
            evict: !options.disable_evictions,
        },
    };
    let pool = Arc::new(Pool::start(spec)?);
    let secret = home.secret(rand::random())?;
    let control = Arc::new(Control::new(pool.clone(), Policy::new(options.access.clone(), secret)));
    let server = (!listeners.is_empty())
        .then(|| Server::start(pool.clone(), &options.server, listeners))
        .transpose()?;
    report_protection(options.access.protection);
    info!("ready in {:?}", home.folder.path());
    background.map(|background| background.ready(options.verbose > 0)).transpose()?;

    while !wait(&signals, &home, watch.as_ref())? {
        if watch.as_ref().is_none_or(|watch| watch.read_events().is_ok()) {
            if pool.retire_if_displaced() {
                std::thread::sleep(SETTLE);
            }
            if !home.is_in_place() {
                warn!("the folder was removed or replaced");
                home = Home::occupy(&home.folder)?;
                watch = watch_folder(&home.folder);
            }
            home.restore_socket()?;
            home.secret(secret)?;
            pool.replace_if_retired()?;
            server.iter().for_each(Server::notify);
        }
        control.accept_all(&home.listener);
    }
    info!("shutting down");
    drop(server);
    control.close();
    pool.close()
}

/// Must come before any thread starts, since they inherit the mask.
fn take_signals() -> Result<SignalFd> {
    let signals: SigSet = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGUSR1].into_iter().collect();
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

/// Returns whether we have been told to stop.
fn wait(signals: &SignalFd, home: &Home, watch: Option<&Inotify>) -> Result<bool> {
    let sources =
        [signals.as_fd(), home.listener.as_fd()].into_iter().chain(watch.map(AsFd::as_fd));
    let mut sources: Vec<_> =
        sources.map(|source| PollFd::new(source, PollFlags::POLLIN)).collect();
    let timeout = watch.map_or(FALLBACK_POLL_MILLIS.into(), |_| PollTimeout::NONE);
    match poll(&mut sources, timeout) {
        Ok(_) | Err(Errno::EINTR) => Ok(signals.read_signal()?.is_some()),
        Err(error) => Err(error.into()),
    }
}

fn report_protection(policy: ProtectionPolicy) {
    match (Gate::with_keys().map_err(|reason| reason.diagnosed()), policy) {
        (Ok(_), _) => info!("protection keys work: clients run gated"),
        (Err(reason), ProtectionPolicy::Require) => info!("{reason}: clients run guarded"),
        (Err(reason), ProtectionPolicy::Prefer) => warn!(
            "{reason}: clients run ungated, so their stray writes can damage the cache \
             (--protection require prevents that, with slower writes)"
        ),
    }
}
