use std::collections::VecDeque;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Result, SoftPool, SoftPtr};

/// A first-in, first-out queue in one process. Its order and its arguments are in ordinary memory,
/// so no entry is ever lost.
pub struct SoftQueue<A, T> {
    pool: SoftPool<A, T>,
    entries: VecDeque<SoftPtr<A, T>>,
}

impl<A, T: Serialize + DeserializeOwned + PartialEq> SoftQueue<A, T> {
    /// An empty queue, which uses the pool's reconstructor.
    pub fn new(pool: SoftPool<A, T>) -> Self {
        Self { pool, entries: VecDeque::new() }
    }

    /// Adds a value, with the argument from which it can be rebuilt.
    pub fn push(&mut self, argument: A, value: &T) -> Result<()> {
        let entry = self.pool.unique(argument)?;
        entry.write(value)?;
        self.entries.push_back(entry);
        Ok(())
    }

    /// Takes the oldest value. After an error, it is still in the queue.
    pub fn pop(&mut self) -> Result<Option<T>> {
        let value = self.entries.front().map(SoftPtr::read).transpose()?;
        self.entries.pop_front();
        Ok(value)
    }

    /// How many entries there are.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// For its report, its expiry and its debug mode.
    pub fn pool(&self) -> &SoftPool<A, T> {
        &self.pool
    }
}
