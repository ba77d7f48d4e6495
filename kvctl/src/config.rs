//! The settings of a running bookkeeper.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use kv_control::{Channel, ConfigRequest, DEFAULT_POOL, Folder, Reply, Request, connect};

use crate::heap::Target;
use crate::{Verdict, down};

/// A change of size copies the whole heap.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(3600);
const LONGEST_REPLY_BYTES: usize = 4 << 20;

#[derive(Debug, Subcommand)]
pub enum ConfigCommand {
    /// Print one setting, or all of them as a config file with a section for each pool
    Get { name: Option<String> },
    /// Change a setting until the next reload or restart
    Set {
        /// A long flag of kv-bookkeeper, such as memory-limit
        name: String,
        /// true or false for a switch. A list takes any number of values
        values: Vec<String>,
    },
    /// Read the config file again. If it has a mistake, nothing changes
    Reload,
}

pub fn run(
    target: &Target,
    names_pool: bool,
    command: ConfigCommand,
    out: &mut impl Write,
) -> Result<Verdict> {
    let request = match command {
        ConfigCommand::Get { name: None } if !names_pool => return list_all(&target.folder, out),
        ConfigCommand::Get { name } => ConfigRequest::Get(name),
        ConfigCommand::Set { name, values } => ConfigRequest::Set { name, words: values },
        ConfigCommand::Reload => ConfigRequest::Reload,
    };
    ask(&target.folder, target.pool.clone(), request, out)
}

/// Each pool is asked for by itself, since each has its own rule of who may see it.
fn list_all(folder: &Folder, out: &mut impl Write) -> Result<Verdict> {
    ask(folder, DEFAULT_POOL.into(), ConfigRequest::Get(None), out)?;
    let mut pools = BTreeSet::from_iter(folder.pools_with("heap"));
    pools.extend(down::causes(folder, 0).into_keys());
    pools.remove(DEFAULT_POOL);
    for pool in pools {
        let mut section = format!("\n[pool.{pool}]\n").into_bytes();
        match ask(folder, pool.clone(), ConfigRequest::Get(None), &mut section) {
            Ok(_) => out.write_all(&section)?,
            Err(error) => {
                let cause = format!("{error:#}").replace('\n', " ");
                writeln!(out, "\n# pool {pool} is not shown: {cause}")?
            }
        }
    }
    Ok(Verdict::Yes)
}

pub fn ask(
    folder: &Folder,
    pool: String,
    request: ConfigRequest,
    out: &mut impl Write,
) -> Result<Verdict> {
    let timeout = match request {
        ConfigRequest::Get(_) | ConfigRequest::Replicas => Duration::from_secs(10),
        _ => CHANGE_TIMEOUT,
    };
    let request = Request::Config { pool, request };
    let socket = connect(folder, Instant::now() + Duration::from_secs(5))
        .map_err(|error| cannot_connect(folder, error))?;
    let channel = Channel::new(&socket, timeout);
    channel
        .send(&request, [&[], &[]], &[])
        .context("cannot send that; put long lists in the config file")?;
    let frame = channel.receive().context("the bookkeeper does not answer")?;
    ensure!(frame.payload_bytes <= LONGEST_REPLY_BYTES, "the bookkeeper's reply makes no sense");
    let mut text = vec![0; frame.payload_bytes];
    channel.read(&mut text)?;
    match frame.message {
        Some(Reply::Config { accepted: true }) => out.write_all(&text)?,
        Some(Reply::Config { accepted: false }) => bail!("{}", String::from_utf8_lossy(&text)),
        Some(Reply::Refused(refusal)) => bail!("the bookkeeper refused: {refusal}"),
        _ => bail!("the bookkeeper's reply makes no sense"),
    }
    Ok(Verdict::Yes)
}

fn cannot_connect(folder: &Folder, error: io::Error) -> anyhow::Error {
    let dir = folder.path();
    let context = match error.kind() {
        // No system call fails with this kind, so the message is our own, and names the cause.
        ErrorKind::Other => format!("cannot use the cache in {dir:?}"),
        _ => format!(
            "no bookkeeper is running in {dir:?}; start kv-bookkeeper, or set KV_DIR to its folder"
        ),
    };
    anyhow::Error::new(error).context(context)
}
