//! Getting stores out of the CPU's caches and onto persistent memory.

use std::arch::asm;
use std::ops::Range;

use crate::{Line, Mapping};

/// Where a heap's bytes survive a power cut. Tests simulate one.
pub trait Medium: Send + Sync {
    /// Starts writing the cache lines that the range touches.
    fn write_back(&self, heap: &Mapping, range: Range<usize>);
    /// Waits for all that this thread has started.
    fn fence(&self, heap: &Mapping);
}

/// The instructions, the best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Instruction {
    Clwb,
    Clflushopt,
    Clflush,
}

/// The best way that this CPU has.
#[derive(Clone, Copy, Debug)]
pub struct WriteBack(Instruction);

impl WriteBack {
    pub fn of_this_cpu() -> Self {
        Self(match raw_cpuid::CpuId::new().get_extended_feature_info() {
            Some(features) if features.has_clwb() => Instruction::Clwb,
            Some(features) if features.has_clflushopt() => Instruction::Clflushopt,
            _ => Instruction::Clflush,
        })
    }
}

impl Medium for WriteBack {
    fn write_back(&self, heap: &Mapping, range: Range<usize>) {
        const BYTES: usize = size_of::<Line>();
        let first = range.start / BYTES;
        for line in heap.slice::<Line>(first * BYTES, range.end.div_ceil(BYTES) - first) {
            // SAFETY: the line is mapped, CPUID has the instruction, and no byte changes.
            unsafe {
                match self.0 {
                    Instruction::Clwb => asm!("clwb [{}]", in(reg) line, options(nostack)),
                    Instruction::Clflushopt => {
                        asm!("clflushopt [{}]", in(reg) line, options(nostack))
                    }
                    Instruction::Clflush => asm!("clflush [{}]", in(reg) line, options(nostack)),
                }
            }
        }
    }

    fn fence(&self, _: &Mapping) {
        // SAFETY: a fence has no preconditions. AMD orders `clflush` by `mfence` alone.
        unsafe {
            match self.0 {
                Instruction::Clflush => asm!("mfence", options(nostack)),
                _ => asm!("sfence", options(nostack)),
            }
        }
    }
}
