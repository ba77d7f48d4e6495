//! What a cache object holds while it is open.

use std::cell::UnsafeCell;

use libkv_client::Client;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::errors::exception;

pub struct Attachment {
    pub client: Client,
    pub dumps: Py<PyAny>,
    pub loads: Py<PyAny>,
}

/// Another thread may close the cache whenever this one runs Python code or releases the GIL. So the
/// attachment is lent only to code that does neither, which costs a call no atomic operation.
#[derive(Default)]
pub struct Slot(UnsafeCell<Option<Attachment>>);

// SAFETY: every access needs the GIL, which the module tells Python that it relies on.
unsafe impl Sync for Slot {}

impl Slot {
    /// `None` if the cache is closed.
    ///
    /// # Safety
    /// The GIL must be held, and no Python code may run, for as long as the result is used.
    #[inline(always)]
    pub unsafe fn lend(&self) -> Option<&Attachment> {
        // SAFETY: the caller's promise rules out `replace`.
        unsafe { &*self.0.get() }.as_ref()
    }

    pub fn replace(&self, py: Python<'_>, new: Option<Attachment>) {
        // SAFETY: we have the GIL, so nobody has it on loan.
        let old = unsafe { self.0.get().replace(new) };
        if let Some(Attachment { client, .. }) = old {
            // Unmapping a large heap takes a while.
            py.detach(|| drop(client));
        }
    }

    /// Runs a call that does not wait, and that cannot reach Python since it is `Send`.
    #[inline(always)]
    pub fn at_once<T>(&self, _: Python<'_>, call: impl FnOnce(&Client) -> T + Send) -> PyResult<T> {
        // SAFETY: we have the GIL throughout.
        Ok(call(&unsafe { self.lend() }.ok_or_else(closed)?.client))
    }

    /// Runs a call that may wait, with the GIL released.
    pub fn patiently<T: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&Client) -> libkv_client::Result<T> + Send,
    ) -> PyResult<T> {
        let client = self.client(py)?;
        py.detach(move || call(&client)).map_err(exception)
    }

    /// A handle that outlasts `close`.
    pub fn client(&self, py: Python<'_>) -> PyResult<Client> {
        self.at_once(py, Client::clone)
    }

    pub fn dumps<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        // SAFETY: we have the GIL, and only take a reference.
        Ok(unsafe { self.lend() }.ok_or_else(closed)?.dumps.bind(py).clone())
    }

    pub fn loads<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        // SAFETY: we have the GIL, and only take a reference.
        Ok(unsafe { self.lend() }.ok_or_else(closed)?.loads.bind(py).clone())
    }
}

#[cold]
fn closed() -> PyErr {
    PyValueError::new_err("the cache is closed")
}
