//! One caller's right to compute a missed value. The sleeping is left to Python, so that it suits
//! threads, greenlets and coroutines alike.

use std::time::Duration;

use libkv_client::Client;
use libkv_client::internal::{self, Step};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::arguments;
use crate::base::Base;
use crate::errors::exception;
use crate::values::{Encoded, encode_with};

const LONGEST_TIMEOUT_SECONDS: f64 = 24.0 * 3600.0;

#[pyclass(module = "libkv._native")]
pub struct Claim {
    /// Like the client, it outlasts the cache's `close`.
    dumps: Py<PyAny>,
    client: Client,
    key: Vec<u8>,
    claim: internal::Claim,
    /// A child that is forked during the computation must leave its parent's claim alone.
    process: u32,
}

#[pymethods]
impl Claim {
    #[new]
    fn new(cache: Bound<'_, Base>, key: &Bound<'_, PyAny>, timeout: f64) -> PyResult<Self> {
        if timeout.is_nan() || timeout < 0.0 {
            return Err(PyValueError::new_err("timeout must be zero or more seconds"));
        }
        let timeout = Duration::from_secs_f64(timeout.min(LONGEST_TIMEOUT_SECONDS));
        Ok(Self {
            client: cache.get().slot.client(cache.py())?,
            dumps: cache.get().slot.dumps(cache.py())?.unbind(),
            key: arguments::key(key)?.into_owned(),
            claim: internal::Claim::new(timeout),
            process: std::process::id(),
        })
    }

    /// The seconds to sleep before the next step, or zero to read the key first, or None to compute.
    fn step(&mut self, py: Python<'_>) -> Option<f64> {
        match py.detach(|| self.claim.step(&self.client, &self.key)) {
            Step::Sleep(time) => Some(time.as_secs_f64()),
            Step::Read => Some(0.0),
            Step::Compute => None,
        }
    }

    /// Stores the value, unless the key has changed meanwhile.
    fn finish(&mut self, value: &Bound<'_, PyAny>, expire: &Bound<'_, PyAny>) -> PyResult<()> {
        if self.process != std::process::id() {
            return Ok(());
        }
        let expiry = arguments::expiry(Some(expire))?;
        let Encoded { data, flags } =
            encode_with(|| Ok(self.dumps.bind(value.py()).clone()), value)?;
        let finish = || self.claim.finish(&self.client, [&self.key, &data], flags, expiry);
        value.py().detach(finish).map(drop).map_err(exception)
    }

    /// Lets others go on.
    fn release(&mut self, py: Python<'_>) {
        py.detach(|| self.let_go());
    }
}

impl Claim {
    fn let_go(&mut self) {
        if self.process == std::process::id() {
            self.claim.release(&self.client, &self.key);
        }
    }
}

/// An exception from a signal handler can keep Python from calling `release`.
impl Drop for Claim {
    fn drop(&mut self) {
        self.let_go();
    }
}
