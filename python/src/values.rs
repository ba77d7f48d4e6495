//! Objects as bytes and flags, in the way of pylibmc.
//!
//! pylibmc has no flag for floats or `None`, and reads its own bools back as ints. So those are
//! stored as the shortest pickles, which we write and read without the serializer.

use std::borrow::Cow;

use pyo3::exceptions::{PyException, PyMemoryError};
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyByteArray, PyBytes, PyFloat, PyInt, PyString};

use crate::arguments::utf8;
use crate::attachment::Slot;
use crate::callback;
use crate::errors::{DecodeError, quoted, wrong_type};

pub const BYTES: u32 = 0;
pub const SERIALIZED: u32 = 1;
/// We only read it. pylibmc writes it for bools, and other clients for ints.
pub const INTEGER: u32 = 2;
pub const LONG: u32 = 4;
/// We only read it. It comes on top of another flag.
const ZLIB: u32 = 8;
pub const TEXT: u32 = 16;

pub struct Encoded<'a> {
    pub data: Cow<'a, [u8]>,
    pub flags: u32,
}

/// The usual cases of [`encode`], which need no copy.
#[inline(always)]
pub fn as_it_is<'a>(value: &'a Bound<'_, PyAny>) -> Option<(&'a [u8], u32)> {
    if value.is_exact_instance_of::<PyBytes>() {
        // SAFETY: it has that type.
        Some((unsafe { value.cast_unchecked::<PyBytes>() }.as_bytes(), BYTES))
    } else if value.is_exact_instance_of::<PyString>() {
        // SAFETY: it has that type.
        Some((utf8(unsafe { value.cast_unchecked() })?, TEXT))
    } else {
        None
    }
}

pub fn encode<'a>(slot: &Slot, value: &'a Bound<'_, PyAny>) -> PyResult<Encoded<'a>> {
    encode_with(|| slot.dumps(value.py()), value)
}

/// Subclasses go to the serializer, so that they keep their type.
pub fn encode_with<'a, 'py>(
    dumps: impl FnOnce() -> PyResult<Bound<'py, PyAny>>,
    value: &'a Bound<'py, PyAny>,
) -> PyResult<Encoded<'a>> {
    if let Some((data, flags)) = as_it_is(value) {
        return Ok(Encoded { data: data.into(), flags });
    }
    let (data, flags) = if let Some(digits) = digits(value) {
        (digits, LONG)
    } else if let Some(pickle) = simple_pickle(value) {
        (pickle, SERIALIZED)
    } else {
        (serialize(&dumps()?, value)?, SERIALIZED)
    };
    Ok(Encoded { data: data.into(), flags })
}

/// `None` also for an int that has more digits than Python is willing to print.
fn digits(value: &Bound<'_, PyAny>) -> Option<Vec<u8>> {
    if !value.is_exact_instance_of::<PyInt>() {
        return None;
    }
    match value.extract::<i64>() {
        Ok(number) => Some(itoa::Buffer::new().format(number).into()),
        Err(_) => Some(text_of(value)?.into_bytes()),
    }
}

/// Even an int may be printed by Python code, if it is long.
fn text_of(object: &Bound<'_, PyAny>) -> Option<String> {
    let text = callback::call(&object.py().get_type::<PyString>(), object).ok()?;
    Some(text.cast::<PyString>().ok()?.to_string_lossy().into_owned())
}

fn simple_pickle(value: &Bound<'_, PyAny>) -> Option<Vec<u8>> {
    if value.is_exact_instance_of::<PyFloat>() {
        Some([b"\x80\x02G", &value.extract::<f64>().ok()?.to_be_bytes()[..], b"."].concat())
    } else if value.is_exact_instance_of::<PyBool>() {
        Some(if value.is_truthy().ok()? { b"\x80\x02\x88." } else { b"\x80\x02\x89." }.into())
    } else {
        value.is_none().then(|| b"\x80\x02N.".into())
    }
}

fn from_simple_pickle<'py>(py: Python<'py>, data: &[u8]) -> Option<Bound<'py, PyAny>> {
    let body = match data {
        // From protocol 4 on, a frame's length may come first.
        [0x80, 4..=5, 0x95, 10, 0, 0, 0, 0, 0, 0, 0, body @ .., b'.'] => body,
        [0x80, 2..=5, body @ .., b'.'] => body,
        _ => return None,
    };
    match body {
        [b'N'] => Some(py.None().into_bound(py)),
        [code @ (0x88 | 0x89)] => Some(PyBool::new(py, *code == 0x88).to_owned().into_any()),
        [b'G', bits @ ..] => {
            Some(PyFloat::new(py, f64::from_be_bytes(bits.try_into().ok()?)).into_any())
        }
        _ => None,
    }
}

fn serialize<'py>(dumps: &Bound<'py, PyAny>, value: &Bound<'py, PyAny>) -> PyResult<Vec<u8>> {
    let result = callback::call(dumps, value)?;
    if let Some((data, _)) = as_it_is(&result) {
        let mut copy = Vec::new();
        copy.try_reserve_exact(data.len()).map_err(|_| PyMemoryError::new_err(()))?;
        copy.extend_from_slice(data);
        return Ok(copy);
    }
    match result.cast::<PyByteArray>() {
        Ok(array) => Ok(array.to_vec()),
        Err(_) => Err(wrong_type("the serializer's dumps must return bytes or text", &result)),
    }
}

/// Unlike `PyBytes::new`, it reports a lack of memory.
#[inline(always)]
pub fn new_bytes<'py>(py: Python<'py>, data: &[u8]) -> PyResult<Bound<'py, PyAny>> {
    let (start, len) = (data.as_ptr().cast(), data.len() as isize);
    // SAFETY: we have the GIL, and the result is a new reference or null.
    unsafe { Bound::from_owned_ptr_or_err(py, ffi::PyBytes_FromStringAndSize(start, len)) }
}

/// An item's value, as it was read.
pub struct Stored<'a, 'py> {
    pub key: &'a [u8],
    pub data: &'a [u8],
    pub flags: u32,
    /// If the data was read into an object.
    pub object: Option<&'a Bound<'py, PyAny>>,
}

impl<'py> Stored<'_, 'py> {
    pub fn decode(&self, py: Python<'py>, slot: &Slot) -> PyResult<Bound<'py, PyAny>> {
        let decoded = match self.flags {
            BYTES => self.bytes(py),
            TEXT => PyString::from_bytes(py, self.data).map(Bound::into_any),
            INTEGER | LONG => match str::from_utf8(self.data).map(str::parse::<i64>) {
                Ok(Ok(number)) => Ok(PyInt::new(py, number).into_any()),
                _ => callback::call(&py.get_type::<PyInt>(), &self.bytes(py)?),
            },
            SERIALIZED => match from_simple_pickle(py, self.data) {
                Some(value) => Ok(value),
                None => callback::call(&slot.loads(py)?, &self.bytes(py)?),
            },
            flags if flags & ZLIB != 0 => return self.decompress(py, slot),
            flags => {
                let key = quoted(self.key);
                let message = format!("the item {key} has the unknown flags {flags}");
                return Err(DecodeError::new_err(message));
            }
        };
        decoded.map_err(|cause| self.explain(py, cause))
    }

    fn bytes(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.object.map_or_else(|| new_bytes(py, self.data), |object| Ok(object.clone()))
    }

    #[cold]
    fn decompress(&self, py: Python<'py>, slot: &Slot) -> PyResult<Bound<'py, PyAny>> {
        let object = callback::DECOMPRESS.of(&self.bytes(py)?);
        let object = object.map_err(|cause| self.explain(py, cause))?;
        let (data, flags) = (object.cast::<PyBytes>()?.as_bytes(), self.flags & !ZLIB);
        Stored { key: self.key, data, flags, object: Some(&object) }.decode(py, slot)
    }

    /// What is no fault of the item, such as `KeyboardInterrupt`, stays as it is.
    #[cold]
    fn explain(&self, py: Python<'py>, cause: PyErr) -> PyErr {
        if !cause.is_instance_of::<PyException>(py) || cause.is_instance_of::<PyMemoryError>(py) {
            return cause;
        }
        let key = quoted(self.key);
        let (kind, text) = (cause.get_type(py).qualname(), text_of(cause.value(py)));
        let (kind, text) =
            (kind.map(|it| it.to_string()).unwrap_or_default(), text.unwrap_or_default());
        let error =
            DecodeError::new_err(format!("the item {key} cannot be decoded: {kind}: {text}"));
        error.set_cause(py, Some(cause));
        error
    }
}
