//! Keys and expiries, as Python programs give them.

use std::borrow::Cow;
use std::ffi::c_char;

use libkv_client::{Error, Expiry, MAX_KEY_BYTES};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBytes, PyFloat, PyInt, PyString, PyType};
use pyo3::{ffi, intern};

use crate::callback;
use crate::errors::{exception, wrong_type};

unsafe extern "C" {
    /// Part of the stable ABI since Python 3.10. Python 3.9 exports the very same function.
    fn PyUnicode_AsUTF8AndSize(text: *mut ffi::PyObject, len: *mut isize) -> *const c_char;
}

pub const LONG_AGO: Expiry = Expiry::At(1);

static TIMEDELTA: PyOnceLock<Py<PyType>> = PyOnceLock::new();
static DATETIME: PyOnceLock<Py<PyType>> = PyOnceLock::new();

/// Imports now what cannot be imported while the interpreter shuts down.
pub fn prepare(py: Python<'_>) -> PyResult<()> {
    time_types(py).map(drop)
}

fn time_types(py: Python<'_>) -> PyResult<[&Bound<'_, PyType>; 2]> {
    Ok([
        TIMEDELTA.import(py, "datetime", "timedelta")?,
        DATETIME.import(py, "datetime", "datetime")?,
    ])
}

/// A string's own UTF-8, without a copy. `None` if it has a lone surrogate.
#[inline(always)]
pub fn utf8<'a>(text: &'a Bound<'_, PyString>) -> Option<&'a [u8]> {
    let mut len = 0;
    // SAFETY: we have the GIL, and the bytes stay as they are for as long as the string lives.
    unsafe {
        let start = PyUnicode_AsUTF8AndSize(text.as_ptr(), &mut len);
        if start.is_null() {
            ffi::PyErr_Clear();
            return None;
        }
        Some(std::slice::from_raw_parts(start.cast(), len as usize))
    }
}

/// The usual case of [`key`]. It does not check the length.
#[inline(always)]
pub fn usual_key<'a>(key: &'a Bound<'_, PyAny>) -> Option<&'a [u8]> {
    if key.is_exact_instance_of::<PyString>() {
        // SAFETY: it has that type.
        return utf8(unsafe { key.cast_unchecked() });
    }
    // SAFETY: it has that type.
    key.is_exact_instance_of::<PyBytes>()
        .then(|| unsafe { key.cast_unchecked::<PyBytes>() }.as_bytes())
}

/// A string stands for its UTF-8. As in file names, surrogates stand for bytes that are not UTF-8.
pub fn key<'a>(key: &'a Bound<'_, PyAny>) -> PyResult<Cow<'a, [u8]>> {
    let bytes = match usual_key(key) {
        Some(bytes) => Cow::Borrowed(bytes),
        None => Cow::Owned(unusual_key(key)?),
    };
    if !(1..=MAX_KEY_BYTES).contains(&bytes.len()) {
        return Err(exception(Error::KeyLength { len: bytes.len() }));
    }
    Ok(bytes)
}

#[cold]
fn unusual_key(key: &Bound<'_, PyAny>) -> PyResult<Vec<u8>> {
    if let Ok(bytes) = key.cast::<PyBytes>() {
        return Ok(bytes.as_bytes().to_vec());
    } else if !key.is_instance_of::<PyString>() {
        return Err(wrong_type("a key must be str or bytes", key));
    }
    let encode = key.py().get_type::<PyString>().getattr("encode")?;
    Ok(encode.call1((key, "utf-8", "surrogateescape"))?.cast::<PyBytes>()?.as_bytes().to_vec())
}

/// The reverse of [`key`].
pub fn key_as_text<'py>(py: Python<'py>, key: &[u8]) -> PyResult<Bound<'py, PyAny>> {
    let (start, len, errors) = (key.as_ptr().cast(), key.len() as isize, c"surrogateescape");
    // SAFETY: we have the GIL, and the result is a new reference or null.
    unsafe {
        Bound::from_owned_ptr_or_err(py, ffi::PyUnicode_DecodeUTF8(start, len, errors.as_ptr()))
    }
}

/// From seconds, a `timedelta`, a `datetime` or `None`.
#[inline(always)]
pub fn expiry(expire: Option<&Bound<'_, PyAny>>) -> PyResult<Expiry> {
    match expire {
        Some(expire) if !expire.is_none() => given_expiry(expire),
        _ => Ok(Expiry::Never),
    }
}

fn given_expiry(expire: &Bound<'_, PyAny>) -> PyResult<Expiry> {
    let py = expire.py();
    let [timedelta, datetime] = time_types(py)?;
    let is_plain =
        expire.is_exact_instance_of::<PyInt>() || expire.is_exact_instance_of::<PyFloat>();
    let seconds: f64 = if is_plain {
        expire.extract()?
    } else if expire.is_exact_instance(timedelta) {
        expire.call_method0(intern!(py, "total_seconds"))?.extract()?
    } else {
        callback::SECONDS.of(expire)?.extract()?
    };
    // SAFETY: we have the GIL. Unlike `isinstance`, this looks up no attribute.
    let is_date = unsafe { ffi::PyObject_TypeCheck(expire.as_ptr(), datetime.as_type_ptr()) != 0 };
    let make = if is_date { Expiry::At } else { Expiry::In };
    match seconds {
        _ if seconds.is_nan() => Err(PyValueError::new_err("a time cannot be NaN")),
        ..=0.0 => Ok(LONG_AGO),
        f64::INFINITY => Ok(Expiry::Never),
        // The cast saturates.
        _ => Ok(make(seconds.ceil() as u32)),
    }
}
