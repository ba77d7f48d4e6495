//! When the bookkeeper counts as ready, and when it gives up.

use std::time::Instant;

use anyhow::{Result, anyhow};
use kv_control::{DEFAULT_POOL, Folder};
use sd_notify::NotifyState;
use tracing::info;

use crate::config::in_pool;
use crate::down::OPENING_WAIT;
use crate::pools::Pools;
use crate::process::Background;
use crate::systemd;

pub struct Startup {
    folder: Folder,
    background: Option<Background>,
    keeps_log: bool,
    /// `None` once we are ready.
    began: Option<Instant>,
}

impl Startup {
    pub fn new(folder: Folder, background: Option<Background>, keeps_log: bool) -> Self {
        Self { folder, background, keeps_log, began: Some(Instant::now()) }
    }

    pub fn is_ready(&self) -> bool {
        self.began.is_none()
    }

    /// Fails if no pool can start, or if one shows a mistake in its settings before we are ready.
    /// We are ready once a pool is in service, and the others have had a moment to follow.
    pub fn review(&mut self, pools: &Pools) -> Result<()> {
        let (running_pools, mut down_pools) = pools.by_state();
        down_pools.sort_by_key(|down| down.name != DEFAULT_POOL);
        // One that has come up since we looked has no failure any more.
        let failures = down_pools.iter().filter_map(|it| Some((&it.name, it.outage.failure()?)));
        let failures: Vec<_> = failures.collect();
        let have_all_ended = failures.len() == down_pools.len();
        let is_hopeless = running_pools.is_empty() && have_all_ended;
        for (name, failure) in failures {
            if is_hopeless || !failure.is_tolerable && !self.is_ready() {
                return in_pool(&self.folder, name, Err(anyhow!(failure.text)));
            }
        }
        let is_due = |began: &mut Instant| have_all_ended || began.elapsed() >= OPENING_WAIT;
        if !running_pools.is_empty() && self.began.take_if(is_due).is_some() {
            info!("ready in {:?}", self.folder.path());
            systemd::notify(NotifyState::Ready);
            if let Some(background) = self.background.take() {
                background.ready(self.keeps_log)?;
            }
        }
        Ok(())
    }
}
