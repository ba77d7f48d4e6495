//! Which addresses and sockets a running bookkeeper holds, and so will free for its successor.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use kv_control::{Channel, ConfigRequest, Folder, Reply, Request, connect};
use tracing::warn;

use super::clashes::Endpoint;
use crate::options::Options;
use crate::paths::resolve;
use crate::{config, locked_folder};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const LONGEST_ANSWER_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Running {
    pub exists: bool,
    /// It would not tell, so whatever is in use may be its own.
    may_hold_all: bool,
    endpoints: Vec<Endpoint>,
    unix_sockets: Vec<PathBuf>,
}

impl Running {
    /// A bookkeeper whose pools have these options.
    pub fn with(pools: &[Options]) -> Self {
        let mut running = Self { exists: true, ..Self::default() };
        for options in pools {
            running.add(options);
        }
        running
    }

    /// Asks the bookkeeper in the folder, if there is one.
    pub fn ask(&mut self, folder: &Folder) {
        // Connecting to the socket of a stopped service would make systemd start it.
        if !locked_folder::is_locked(folder.path()) {
            return;
        }
        self.exists = true;
        let down = kv_control::down_pools(folder, ANSWER_TIMEOUT).unwrap_or_default();
        for pool in folder.pools_with("heap").into_iter().chain(down.into_keys()) {
            match options_of(folder, pool) {
                Ok(Some(options)) => self.add(&options),
                Ok(None) => {}
                Err(error) => {
                    warn!(
                        "cannot ask the bookkeeper in {:?} for its addresses, so any that is in use \
                         counts as its own: {error:#}",
                        folder.path()
                    );
                    self.may_hold_all = true;
                    return;
                }
            }
        }
    }

    pub fn holds_endpoint(&self, endpoint: &Endpoint) -> bool {
        self.may_hold_all || self.endpoints.iter().any(|held| held.overlaps(endpoint))
    }

    pub fn holds_unix_socket(&self, path: &Path) -> bool {
        let path = resolve(path);
        // A relative path starts from its working directory, which we do not know.
        let is_it = |held: &PathBuf| {
            resolve(held) == path || held.is_relative() && held.file_name() == path.file_name()
        };
        self.may_hold_all || self.unix_sockets.iter().any(is_it)
    }

    fn add(&mut self, options: &Options) {
        match options.server.addresses() {
            Ok(all) => self.endpoints.extend(all.iter().map(|it| Endpoint::of_server(it.address))),
            Err(_) => self.may_hold_all = true,
        }
        self.endpoints.extend(options.metrics.map(Endpoint::of_metrics));
        self.unix_sockets.extend(options.server.unix_socket.clone());
    }
}

/// `None` if the pool has a heap but is not in use.
fn options_of(folder: &Folder, pool: String) -> Result<Option<Options>> {
    let socket = connect(folder, Instant::now() + ANSWER_TIMEOUT)?;
    let channel = Channel::new(&socket, ANSWER_TIMEOUT);
    channel.send(&Request::Config { pool, request: ConfigRequest::Get(None) }, [&[], &[]], &[])?;
    let frame = channel.receive()?;
    match frame.message {
        Some(Reply::Config { accepted: true }) => {}
        Some(Reply::Config { accepted: false }) => return Ok(None),
        Some(Reply::Refused(refusal)) => bail!(refusal),
        _ => bail!("its reply makes no sense"),
    }
    ensure!(frame.payload_bytes <= LONGEST_ANSWER_BYTES, "its reply makes no sense");
    let mut listing = vec![0; frame.payload_bytes];
    channel.read(&mut listing)?;
    Ok(Some(config::parse(&listing)?.top.options()?))
}
