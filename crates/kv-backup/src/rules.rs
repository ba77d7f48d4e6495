use std::path::PathBuf;
use std::time::Duration;

/// What the operator asks of a backup.
#[derive(Clone, Debug)]
pub struct Rules {
    pub pool: String,
    /// For messages.
    pub heap_path: PathBuf,
    /// How many replicas must have a write before a sync returns. `None` for all that can confirm one.
    pub quorum: Option<usize>,
    /// Whether it is forbidden to begin a log where libkv has never been.
    pub must_exist: bool,
    /// How long a replica rests after a failure. It also lets whoever is changing a folder finish.
    pub retry_pause: Duration,
}

impl Rules {
    pub fn for_pool(pool: &str) -> Self {
        Self {
            pool: pool.into(),
            heap_path: format!("{pool}.heap").into(),
            quorum: None,
            must_exist: false,
            retry_pause: Duration::from_secs(1),
        }
    }
}
