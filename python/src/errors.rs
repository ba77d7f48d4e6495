//! libkv's errors as exceptions.

use std::io::ErrorKind;

use libkv_client::Error as Cause;
use pyo3::exceptions::{PyMemoryError, PyTypeError, PyValueError};
use pyo3::import_exception;
use pyo3::prelude::*;

import_exception!(libkv._errors, Error);
import_exception!(libkv._errors, AccessError);
import_exception!(libkv._errors, DecodeError);
import_exception!(libkv._errors, ValueTooLargeError);

/// Imports the classes now, since nothing can be imported while the interpreter shuts down.
pub fn prepare(py: Python<'_>) {
    py.get_type::<Error>();
    py.get_type::<AccessError>();
    py.get_type::<DecodeError>();
    py.get_type::<ValueTooLargeError>();
}

#[cold]
pub fn exception(cause: impl Into<Cause>) -> PyErr {
    let cause = cause.into();
    let message = cause.to_string();
    match cause {
        Cause::KeyLength { .. } => PyValueError::new_err(message),
        Cause::ValueTooLarge { .. } => ValueTooLargeError::new_err(message),
        Cause::PermissionDenied { .. } | Cause::ReadOnly => AccessError::new_err(message),
        Cause::Io(error) if error.kind() == ErrorKind::OutOfMemory => {
            PyMemoryError::new_err(message)
        }
        _ => Error::new_err(message),
    }
}

/// `rule` says what the object should have been.
#[cold]
pub fn wrong_type(rule: &str, object: &Bound<'_, PyAny>) -> PyErr {
    match object.get_type().name() {
        Ok(name) => PyTypeError::new_err(format!("{rule}, not {name}")),
        Err(error) => error,
    }
}

/// A key for a message.
pub fn quoted(key: &[u8]) -> String {
    match str::from_utf8(key) {
        Ok(text) => format!("{text:?}"),
        Err(_) => format!("b\"{}\"", key.escape_ascii()),
    }
}
