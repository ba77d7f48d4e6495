//! The base class of `libkv.Cache`, which adds the rest of the public methods in Python.

use std::path::PathBuf;

use kv_control::Call;
use kv_store::{Mode, Write};
use libkv_client::internal::{self, Each};
use libkv_client::{Client, Expiry, Options};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict, PyTuple};
use pyo3::{PyTraverseError, PyVisit};

use crate::arguments::{self, expiry};
use crate::attachment::{Attachment, Slot};
use crate::errors::{DecodeError, exception};
use crate::listing::{self, Listing};
use crate::values::Stored;
use crate::write::{missing, write};
use crate::{batch, read, write};

type Any<'py> = Bound<'py, PyAny>;

#[pyclass(frozen, subclass, mapping, module = "libkv._native")]
pub struct Base {
    pub slot: Slot,
}

/// `libkv._cache.Settings`.
#[derive(FromPyObject)]
struct Settings {
    directory: Option<PathBuf>,
    size: Option<String>,
    pool: Option<String>,
    guarded: bool,
    temporary: bool,
    address: Option<String>,
}

impl Settings {
    fn attach(self) -> PyResult<Client> {
        let size = self.size.map(|size| internal::parse_size(size.as_bytes()));
        let size = size.transpose().map_err(PyValueError::new_err)?;
        let mut options = Options::new().guarded(self.guarded);
        if let Some(directory) = self.directory {
            options = options.dir(directory);
        }
        if let Some(pool) = self.pool {
            options = options.pool(pool);
        }
        let client = match (self.address, size) {
            (Some(address), _) => internal::attach_temporary(options, &address),
            (None, Some(size)) if self.temporary => options.temporary(size),
            (None, Some(size)) => options.create(size).attach(),
            (None, None) => options.attach(),
        };
        client.map_err(exception)
    }
}

#[pymethods]
impl Base {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = None)]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self { slot: Slot::default() }
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        // SAFETY: the collector has the GIL, and its visits run no Python code.
        let Some(attachment) = (unsafe { self.slot.lend() }) else { return Ok(()) };
        visit.call(&attachment.dumps)?;
        visit.call(&attachment.loads)
    }

    fn __getitem__<'py>(&self, key: &Any<'py>) -> PyResult<Any<'py>> {
        read::get(&self.slot, key)?.ok_or_else(|| missing(key))
    }

    fn __setitem__(&self, key: &Any<'_>, value: &Any<'_>) -> PyResult<()> {
        write::set(&self.slot, key, value, Expiry::Never)
    }

    fn __delitem__(&self, key: &Any<'_>) -> PyResult<()> {
        if self._delete(key, None)? { Ok(()) } else { Err(missing(key)) }
    }

    fn __contains__(&self, key: &Any<'_>) -> PyResult<bool> {
        Ok(read::peek(key.py(), &self.slot, &arguments::key(key)?, &mut [])?.is_some())
    }

    /// Returns the folder and the pool that it has found.
    fn _attach(
        &self,
        py: Python<'_>,
        settings: Settings,
        dumps: Py<PyAny>,
        loads: Py<PyAny>,
    ) -> PyResult<(std::ffi::OsString, String)> {
        let client = py.detach(|| settings.attach())?;
        let found = (client.dir().into(), client.pool().into());
        self.slot.replace(py, Some(Attachment { client, dumps, loads }));
        Ok(found)
    }

    fn _close(&self, py: Python<'_>) {
        self.slot.replace(py, None);
    }

    /// `None` unless the cache is temporary.
    fn _address(&self, py: Python<'_>) -> PyResult<Option<String>> {
        self.slot.patiently(py, |client| Ok(internal::temporary_address(client)))
    }

    /// The value and its token. An item that cannot be decoded is removed, if `discard` says so.
    fn _read<'py>(&self, key: &Any<'py>, discard: bool) -> PyResult<Option<(Any<'py>, u64)>> {
        let (py, bytes) = (key.py(), arguments::key(key)?);
        let Some(item) = read::fetch(py, &self.slot, &bytes)? else { return Ok(None) };
        match item.decode(&self.slot, &bytes) {
            Err(error) if discard && error.is_instance_of::<DecodeError>(py) => {
                // A client that cannot write can still compute the value.
                let _ = self._delete(key, Some(item.meta.cas));
                Ok(None)
            }
            value => Ok(Some((value?, item.meta.cas))),
        }
    }

    /// The Unix time at which the item expires, if it does.
    fn _expiry(&self, key: &Any<'_>) -> PyResult<Option<u32>> {
        let meta = read::peek(key.py(), &self.slot, &arguments::key(key)?, &mut [])?;
        Ok(match meta.ok_or_else(|| missing(key))?.expiry {
            Expiry::At(second) => Some(second),
            _ => None,
        })
    }

    #[staticmethod]
    fn _check_time(time: &Any<'_>) -> PyResult<()> {
        expiry(Some(time)).map(drop)
    }

    fn _add(&self, key: &Any<'_>, value: &Any<'_>, expire: &Any<'_>) -> PyResult<bool> {
        let how = Write { mode: Mode::Add, expiry: expiry(Some(expire))?, ..Write::default() };
        write::store(&self.slot, key, value, how)
    }

    fn _replace(
        &self,
        key: &Any<'_>,
        value: &Any<'_>,
        expire: &Any<'_>,
        cas: Option<u64>,
    ) -> PyResult<bool> {
        let mode = if cas.is_some() { Mode::Set } else { Mode::Replace };
        let how = Write { mode, expiry: expiry(Some(expire))?, cas, ..Write::default() };
        write::store(&self.slot, key, value, how)
    }

    fn _extend(&self, key: &Any<'_>, more: &Any<'_>, at_end: bool) -> PyResult<bool> {
        let mode = if at_end { Mode::Append } else { Mode::Prepend };
        write::extend(&self.slot, &arguments::key(key)?, more, mode)
    }

    fn _delete(&self, key: &Any<'_>, cas: Option<u64>) -> PyResult<bool> {
        Ok(write(key.py(), &self.slot, Call::Delete { cas }, [&arguments::key(key)?, &[]])?.is_ok())
    }

    fn _touch(&self, key: &Any<'_>, expire: &Any<'_>) -> PyResult<bool> {
        let (bytes, expiry) = (arguments::key(key)?, expiry(Some(expire))?);
        self.slot.patiently(key.py(), |client| client.touch(&bytes, expiry))
    }

    fn _get_and_touch<'py>(
        &self,
        key: &Any<'py>,
        expire: &Any<'py>,
        default: Any<'py>,
    ) -> PyResult<Any<'py>> {
        let (py, key, expiry) = (key.py(), arguments::key(key)?, expiry(Some(expire))?);
        let item = self.slot.patiently(py, |client| client.get_and_touch(&key, expiry))?;
        let Some(item) = item else { return Ok(default) };
        Stored { key: &key, data: &item.value, flags: item.meta.flags, object: None }
            .decode(py, &self.slot)
    }

    fn _get_many<'py>(&self, py: Python<'py>, keys: Vec<Any<'py>>) -> PyResult<Bound<'py, PyDict>> {
        batch::get(py, &self.slot, &keys)
    }

    fn _set_many(
        &self,
        keys: Vec<Any<'_>>,
        values: Vec<Any<'_>>,
        expire: &Any<'_>,
    ) -> PyResult<()> {
        batch::set(expire.py(), &self.slot, [&keys, &values], expiry(Some(expire))?)
    }

    fn _delete_many(&self, py: Python<'_>, keys: Vec<Any<'_>>) -> PyResult<usize> {
        batch::change(py, &self.slot, &keys, Each::Delete)
    }

    fn _touch_many(&self, keys: Vec<Any<'_>>, expire: &Any<'_>) -> PyResult<usize> {
        batch::change(expire.py(), &self.slot, &keys, Each::Touch(expiry(Some(expire))?))
    }

    fn _delete_prefix(&self, prefix: &Any<'_>) -> PyResult<u64> {
        listing::delete_prefix(prefix.py(), &self.slot, &arguments::key(prefix)?)
    }

    fn _listing(&self, py: Python<'_>) -> PyResult<Listing> {
        Ok(Listing::new(self.slot.client(py)?))
    }

    fn _flush(&self, when: &Any<'_>) -> PyResult<()> {
        let at = match expiry(Some(when))? {
            // To the store that means now.
            Expiry::Never if !when.is_none() => Expiry::In(u32::MAX),
            Expiry::Never | arguments::LONG_AGO => Expiry::In(0),
            at => at,
        };
        self.slot.patiently(when.py(), |client| client.flush_at(at))
    }

    fn _sync(&self, py: Python<'_>) -> PyResult<()> {
        self.slot.patiently(py, Client::sync)
    }

    fn _stats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        self.slot.patiently(py, Client::stats)?.iter().into_py_dict(py)
    }
}
