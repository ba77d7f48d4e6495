//! The flags that say how a pool shares memory.

use clap::Args;

use super::parse::heap_size;
use crate::size::{self, MIB};

#[derive(Clone, Debug, Args)]
pub struct ShareOptions {
    /// Use only memory that is idle, and give it back under pressure. -m is then a ceiling
    #[arg(long)]
    pub elastic: bool,

    /// What this pool keeps, whatever other pools and processes want
    #[arg(long, value_name = "MIB", default_value = "0", value_parser = |text: &str| size::parse(text, MIB))]
    pub min_memory: usize,

    /// The most that this pool gets [default: all of -m]
    #[arg(long, value_name = "MIB", value_parser = heap_size)]
    pub max_memory: Option<usize>,

    /// How much this pool's time counts against that of others
    #[arg(long, value_name = "N", default_value = "1", value_parser = weight)]
    pub weight: f64,
}

fn weight(text: &str) -> Result<f64, &'static str> {
    match text.parse() {
        Ok(weight) if (0.001..=1e6).contains(&weight) => Ok(weight),
        _ => Err("write a number from 0.001 to 1000000"),
    }
}
