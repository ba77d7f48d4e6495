//! The commands that reach past the store.

use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use kv_protocol::{Figures, StatsGroup};
use kv_store::Store;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::shared::Shared;
use super::stats::ServerStats;
use super::traffic::Traffic;

pub(super) struct Host<'a> {
    pub shared: &'a Shared,
    pub store: &'a Store,
    pub traffic: &'a Traffic,
}

impl kv_protocol::Host for Host<'_> {
    fn stats(&self, group: StatsGroup) -> Figures {
        ServerStats { shared: self.shared, store: self.store }.figures(group)
    }

    fn reset_stats(&self) {
        ServerStats { shared: self.shared, store: self.store }.reset();
    }

    fn set_verbosity(&self, level: u32) {
        crate::log::set_verbosity(level);
    }

    fn set_memory_limit(&self, mib: u32) -> Poll<Result<(), String>> {
        self.shared.resizer.poll(mib, &self.shared.pool, self.store, || self.shared.wake_workers())
    }

    fn shut_down(&self) {
        let _ = kill(Pid::this(), Signal::SIGINT);
    }

    fn check_password(&self, user: &[u8], password: &[u8]) -> bool {
        let is_right = self.shared.security.current().accepts(user, password);
        self.traffic.logins.fetch_add(1, Relaxed);
        self.traffic.failed_logins.fetch_add((!is_right).into(), Relaxed);
        is_right
    }

    fn refresh_certificates(&self) -> Result<(), String> {
        self.shared.security.refresh_certificates().map_err(|error| format!("{error:#}"))
    }
}
