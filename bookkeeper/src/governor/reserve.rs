//! The memory that is kept for the pools that are down.

use std::collections::HashMap;
use std::sync::Arc;

use kv_store::{Geometry, Shape};

use crate::down::DownPool;
use crate::pool::Heap;
use crate::size::MIB;

/// A restore grows fast, so this much and an eighth of what it has are cleared ahead of it.
const LEAD_BYTES: usize = 8 * MIB;

#[derive(Default)]
pub struct Reserve {
    /// The most that each has held. An attempt that failed late will be repeated, and the others
    /// should not lose their items to it each time.
    peaks: HashMap<String, usize>,
}

#[derive(Default)]
pub struct Kept {
    pub bytes: usize,
    /// The part of that which the pools do not hold yet.
    pub unused_bytes: usize,
    /// The part of `bytes` that restores may have no use for in the end.
    pub surplus_bytes: usize,
    pub is_any_opening: bool,
    /// Whether a pool has come up, or gone, since the last time.
    pub has_any_left: bool,
}

impl Reserve {
    pub fn measure(&mut self, down_pools: &[Arc<DownPool>]) -> Kept {
        let before = self.peaks.len();
        self.peaks.retain(|name, _| down_pools.iter().any(|down| down.name == *name));
        let mut kept = Kept { has_any_left: self.peaks.len() < before, ..Kept::default() };
        for down in down_pools {
            let spec = down.config().spec;
            let (published, unpublished) = Heap::allocated_bytes(&spec.path);
            let (held, most) = (published + unpublished, spec.heap_bytes.unwrap_or(usize::MAX));
            let peak = self.peaks.entry(down.name.clone()).or_default();
            *peak = held.max(*peak);
            let shape = Shape { heap_bytes: most, journaled: true, ..Shape::default() };
            let least = Geometry::of(shape).map_or(0, |geometry| geometry.least_held_bytes());
            let lead = if unpublished > 0 { LEAD_BYTES + unpublished / 8 } else { 0 };
            let bytes = least.max(spec.min_bytes).max(*peak).max(held + lead).min(most).max(held);
            kept.bytes += bytes;
            kept.unused_bytes += bytes - held;
            if down.outage.is_being_tried() && held > 0 {
                // It has grown ahead of its items too, by less than a lead.
                let ahead = least + LEAD_BYTES + held / 8;
                kept.surplus_bytes +=
                    bytes - held.saturating_sub(ahead).max(spec.min_bytes).min(bytes);
            }
            kept.is_any_opening |= down.outage.is_being_tried();
        }
        kept
    }
}
