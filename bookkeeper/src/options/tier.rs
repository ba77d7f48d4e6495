//! The flags for a pool's slow tier.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};

use super::parse::heap_size;
use crate::paths::absolute;
use crate::pool::{Nodes, PlacementPolicy, PlacementSpec, SlowPlace, SlowSpec, node_list};
use crate::size::{self, MIB};

#[derive(Clone, Debug, Args)]
pub struct TierOptions {
    /// Slower memory: a file to create, nodes:LIST, or nodes:auto for the NUMA nodes without CPUs
    #[arg(long, value_name = "WHERE", value_parser = place)]
    slow_tier: Option<SlowPlace>,

    /// The slow tier's size in MiB, up to 64 times the heap's
    #[arg(long, value_name = "MIB", value_parser = heap_size)]
    slow_tier_size: Option<usize>,

    /// Go on to the next nearest node when the nearest is full
    #[arg(long)]
    slow_tier_spill: bool,

    /// Which items go where: hotness, fast, slow, threshold:SIZE or ratio:FAST:SLOW
    #[arg(long, value_name = "POLICY", default_value = "hotness", value_parser = policy)]
    placement: PlacementPolicy,

    /// Keep the index in the slow tier
    #[arg(long)]
    slow_index: bool,

    /// For ratio: the size of value from which items go to the slow tier at first
    #[arg(long, value_name = "SIZE", default_value = "64", value_parser = bytes)]
    threshold_initial: usize,

    /// For ratio: smaller values are always fast
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = bytes)]
    threshold_min: usize,

    /// For ratio: values of this size are always slow
    #[arg(long, value_name = "SIZE", default_value = "1g", value_parser = bytes)]
    threshold_max: usize,

    /// For ratio: milliseconds between checks
    #[arg(long, value_name = "MS", default_value_t = 1000, value_parser = value_parser!(u32).range(10..))]
    placement_period: u32,

    /// Write back cache lines as on persistent memory, to measure what that costs.
    #[arg(long, hide = true)]
    pub write_backs: bool,
}

impl TierOptions {
    pub fn slow(&self) -> Result<Option<SlowSpec>> {
        let Some(place) = self.slow_tier.clone() else {
            ensure!(
                self.slow_tier_size.is_none()
                    && self.placement == PlacementPolicy::Hotness
                    && !self.slow_index,
                "--slow-tier-size, --placement and --slow-index need --slow-tier"
            );
            return Ok(None);
        };
        let bytes = self.slow_tier_size.context("--slow-tier needs --slow-tier-size")?;
        Ok(Some(SlowSpec { place, bytes, spills: self.slow_tier_spill }))
    }

    pub fn placement(&self) -> Result<PlacementSpec> {
        let (least, most) = (self.threshold_min, self.threshold_max);
        ensure!(least <= most, "--threshold-min is above --threshold-max");
        Ok(PlacementSpec {
            policy: self.placement,
            slow_index: self.slow_index,
            initial: self.threshold_initial.clamp(least, most),
            bounds: (least, most),
            period: Duration::from_millis(self.placement_period.into()),
        })
    }
}

fn bytes(text: &str) -> Result<usize, String> {
    size::parse(text, 1).map(|bytes| bytes.min(2048 * MIB))
}

fn place(text: &str) -> Result<SlowPlace, &'static str> {
    match text.strip_prefix("nodes:") {
        None if text.is_empty() => Err("name a file"),
        None if text.starts_with("node:") => {
            Err("write nodes:LIST, or start a file's name with ./")
        }
        None => Ok(SlowPlace::File(absolute(text.as_ref()))),
        Some("auto") => Ok(SlowPlace::Nodes(Nodes::WithoutCpus)),
        Some(list) => node_list(list)
            .filter(|nodes| !nodes.is_empty())
            .map(|nodes| SlowPlace::Nodes(Nodes::Listed(nodes)))
            .ok_or("write nodes:auto, or a list such as nodes:2,4-5"),
    }
}

fn policy(text: &str) -> Result<PlacementPolicy, String> {
    let part = |text: &str| {
        text.parse::<u16>().ok().filter(|&part| part > 0).ok_or("write parts from 1 to 65535")
    };
    Ok(match text.split(':').collect::<Vec<_>>()[..] {
        ["hotness"] => PlacementPolicy::Hotness,
        ["fast"] => PlacementPolicy::Threshold(2048 * MIB),
        ["slow"] => PlacementPolicy::Threshold(0),
        ["threshold", size] => PlacementPolicy::Threshold(bytes(size)?),
        ["ratio", fast, slow] => PlacementPolicy::Ratio(part(fast)?, part(slow)?),
        _ => return Err("write hotness, fast, slow, threshold:SIZE or ratio:FAST:SLOW".into()),
    })
}
