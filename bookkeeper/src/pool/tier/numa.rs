//! A slow tier on NUMA nodes: a file on tmpfs, whose pages are bound to them.

use std::fs::{self, File};
use std::ops::Range;
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use kv_control::space::is_on_tmpfs;
use kv_heap::{Access, Mapping};
use tracing::info;

use crate::size::{self, MIB};

const NODES: &str = "/sys/devices/system/node";
const MOST_NODES: usize = 1024;
/// A node that is filled to the last page wakes the OOM killer.
const NODE_MARGIN_BYTES: usize = 32 * MIB;

#[derive(Clone, Debug, PartialEq)]
pub enum Nodes {
    Listed(Vec<usize>),
    WithoutCpus,
}

/// Reads the kernel's notation, such as `0,2-3`.
pub fn node_list(text: &str) -> Option<Vec<usize>> {
    let number = |text: &str| text.parse::<usize>().ok().filter(|&node| node < MOST_NODES);
    let mut nodes = Vec::new();
    for part in text.trim().split_terminator(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        nodes.extend(number(first)?..=number(last)?);
    }
    Some(nodes)
}

fn read(name: &str) -> Result<String> {
    fs::read_to_string(Path::new(NODES).join(name)).context("this kernel has no NUMA nodes")
}

fn nodes_that(name: &str) -> Result<Vec<usize>> {
    node_list(&read(name)?).context("the kernel's list of nodes makes no sense")
}

fn free_bytes(node: usize) -> usize {
    let facts = read(&format!("node{node}/meminfo")).unwrap_or_default();
    let kib = |name| {
        facts.split_whitespace().skip_while(|&word| word != name).nth(1)?.parse::<usize>().ok()
    };
    (["MemFree:", "Inactive(file):"].into_iter().filter_map(kib).sum::<usize>() << 10)
        .saturating_sub(NODE_MARGIN_BYTES)
}

impl Nodes {
    /// By their distance from the nearest CPU.
    fn nearest_first(&self) -> Result<Vec<usize>> {
        let (online, with_memory, with_cpus) =
            (nodes_that("online")?, nodes_that("has_memory")?, nodes_that("has_cpu")?);
        let mut nodes = match self {
            Self::Listed(nodes) => nodes.clone(),
            Self::WithoutCpus => {
                with_memory.iter().copied().filter(|node| !with_cpus.contains(node)).collect()
            }
        };
        ensure!(!nodes.is_empty(), "every NUMA node with memory has CPUs; list the slow ones");
        ensure!(
            nodes.iter().all(|node| with_memory.contains(node)),
            "only the NUMA nodes {with_memory:?} have memory"
        );
        let distance = |to: usize| {
            let column = online.iter().position(|&node| node == to)?;
            let from = |node| {
                read(&format!("node{node}/distance"))
                    .ok()?
                    .split_whitespace()
                    .nth(column)?
                    .parse::<u32>()
                    .ok()
            };
            with_cpus.iter().filter_map(from).min()
        };
        nodes.sort_by_cached_key(|&node| (distance(node), node));
        nodes.dedup();
        Ok(nodes)
    }

    /// Which node is to hold which part of the tier. `file` is anything on the tier's file system.
    pub(super) fn share_out(
        &self,
        file: &File,
        bytes: usize,
        spills: bool,
    ) -> Result<Vec<(usize, Range<usize>)>> {
        ensure!(is_on_tmpfs(file)?, "NUMA nodes need --dir to be on tmpfs");
        let mut nodes = self.nearest_first()?;
        if !spills {
            nodes.truncate(1);
        }
        let (mut parts, mut start) = (Vec::new(), 0);
        for &node in &nodes {
            let end = bytes.min(start + free_bytes(node) / MIB * MIB);
            if end > start {
                parts.push((node, start..end));
            }
            start = end;
        }
        let remedy = if spills { "" } else { "; --slow-tier-spill goes on to other nodes" };
        ensure!(
            start == bytes,
            "the NUMA nodes {nodes:?} have only {} free{remedy}",
            size::show(start)
        );
        Ok(parts)
    }

    /// Call before the file's pages are allocated.
    pub(super) fn bind(&self, file: &File, bytes: usize, spills: bool) -> Result<()> {
        let parts = self.share_out(file, bytes, spills)?;
        let mapping = Mapping::new(file.as_fd(), bytes, Access::ReadWrite)?;
        for (node, range) in parts {
            let size = size::show(range.len());
            mapping.bind(range, &[node]).with_context(|| format!("cannot use NUMA node {node}"))?;
            info!("{size} of the slow tier are on NUMA node {node}");
        }
        Ok(())
    }
}
