//! Calls that scan every key.

use std::sync::Arc;
use std::time::{Duration, Instant};

use libkv_client::{Client, Keys};
use pyo3::prelude::*;

use crate::arguments::key_as_text;
use crate::attachment::Slot;
use crate::errors::exception;

const PART_KEYS: usize = 1024;
/// Looking for signals needs the GIL, for which we may have to wait.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// The keys, a part at a time.
#[pyclass(module = "libkv._native")]
pub struct Listing {
    /// It borrows from the client, and is dropped first.
    keys: Keys<'static>,
    _client: Arc<Client>,
}

impl Listing {
    pub fn new(client: Client) -> Self {
        let client = Arc::new(client);
        // SAFETY: the client stays in its place for longer than the iterator lives.
        let keys = unsafe { &*Arc::as_ptr(&client) }.keys();
        Self { keys, _client: client }
    }

    fn next_part(&mut self, py: Python<'_>) -> PyResult<Vec<Vec<u8>>> {
        let part = self.keys.by_ref().take(PART_KEYS).map(|item| item.map(|(key, _)| key));
        py.detach(|| part.collect::<Result<_, _>>()).map_err(exception)
    }
}

#[pymethods]
impl Listing {
    /// The next keys, or none at the end.
    fn take<'py>(&mut self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        self.next_part(py)?.iter().map(|key| key_as_text(py, key)).collect()
    }

    /// How many keys `take` would have returned.
    fn skip(&mut self, py: Python<'_>) -> PyResult<usize> {
        Ok(self.next_part(py)?.len())
    }
}

pub fn delete_prefix(py: Python<'_>, slot: &Slot, prefix: &[u8]) -> PyResult<u64> {
    let (mut raised, mut looked_at, mut steps) = (None, Instant::now(), 0u32);
    let mut goes_on = || {
        steps = steps.wrapping_add(1);
        if steps.is_multiple_of(16) && looked_at.elapsed() > SIGNAL_INTERVAL {
            raised = Python::try_attach(|py| py.check_signals().err()).flatten();
            looked_at = Instant::now();
        }
        raised.is_none()
    };
    let result = slot.patiently(py, |client| client.delete_prefix_while(prefix, &mut goes_on));
    raised.map_or(result, Err)
}
