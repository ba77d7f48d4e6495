//! Changing one item.

use kv_control::{Call, Done};
use kv_store::{Arithmetic, Declined, Direction, Mode, Write};
use libkv_client::{Expiry, internal};
use pyo3::exceptions::{PyKeyError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyInt, PyString};

use crate::arguments::{self, usual_key, utf8};
use crate::attachment::Slot;
use crate::callback;
use crate::errors::{exception, quoted, wrong_type};
use crate::read::{fetch, peek};
use crate::values::{BYTES, Encoded, INTEGER, LONG, TEXT, as_it_is, encode};

/// The digits of the largest number that the store counts by itself.
const COUNTER_BYTES: usize = 20;

pub fn write(
    py: Python<'_>,
    slot: &Slot,
    call: Call,
    data: [&[u8]; 2],
) -> PyResult<Result<Done, Declined>> {
    match slot.at_once(py, |client| internal::try_write(client, &call, data))?.map_err(exception)? {
        Some(outcome) => Ok(outcome),
        None => slot.patiently(py, |client| internal::write(client, &call, data)),
    }
}

#[inline(always)]
pub fn set(
    slot: &Slot,
    key: &Bound<'_, PyAny>,
    value: &Bound<'_, PyAny>,
    expiry: Expiry,
) -> PyResult<()> {
    let py = key.py();
    if let (Some(key), Some((data, flags))) = (usual_key(key), as_it_is(value)) {
        let how = libkv_client::Write::set().flags(flags).expiry(expiry);
        let done = slot.at_once(
            py,
            #[inline(always)]
            |client| client.store_at_once(key, data, &how, drop),
        )?;
        if done.map_err(exception)?.is_some() {
            return Ok(());
        }
    }
    store(slot, key, value, Write { expiry, ..Write::default() }).map(drop)
}

/// Returns whether it did. The flags are the value's.
#[inline(never)]
pub fn store(
    slot: &Slot,
    key: &Bound<'_, PyAny>,
    value: &Bound<'_, PyAny>,
    how: Write,
) -> PyResult<bool> {
    let (py, key) = (key.py(), arguments::key(key)?);
    let Encoded { data, flags } = encode(slot, value)?;
    Ok(write(py, slot, Call::Set(Write { flags, ..how }), [&key, &data])?.is_ok())
}

/// Appends or prepends. The token makes sure that the item still has the type that we saw.
pub fn extend(slot: &Slot, key: &[u8], more: &Bound<'_, PyAny>, mode: Mode) -> PyResult<bool> {
    let py = more.py();
    let (data, flags, kind) = match (more.cast::<PyBytes>(), more.cast::<PyString>().map(utf8)) {
        (Ok(bytes), _) => (bytes.as_bytes(), BYTES, "bytes"),
        (_, Ok(Some(text))) => (text, TEXT, "str"),
        (_, Ok(None)) => {
            return Err(PyTypeError::new_err("cannot add a lone surrogate to an item"));
        }
        _ => return Err(wrong_type("what is added to an item must be str or bytes", more)),
    };
    while let Some(meta) = peek(py, slot, key, &mut [])? {
        if meta.flags != flags {
            let key = quoted(key);
            return Err(PyTypeError::new_err(format!("the item {key} is not plain {kind}")));
        }
        let how = Write { mode, cas: Some(meta.cas), ..Write::default() };
        if write(py, slot, Call::Set(how), [key, data])?.is_ok() {
            return Ok(true);
        }
        py.check_signals()?;
    }
    Ok(false)
}

/// What [`incr`] starts from if there is no item.
pub struct Start<'a, 'py> {
    pub number: Option<&'a Bound<'py, PyAny>>,
    pub expiry: Expiry,
}

/// Python's addition, which neither wraps nor stops at zero as the store's does. Each round looks at
/// the item, and changes it only if nobody else has meanwhile.
pub fn incr<'py>(
    slot: &Slot,
    given_key: &Bound<'py, PyAny>,
    delta: &Bound<'py, PyAny>,
    start: Start<'_, 'py>,
) -> PyResult<Bound<'py, PyAny>> {
    let (py, key) = (given_key.py(), arguments::key(given_key)?);
    let small_delta = delta.extract::<i64>().ok();
    loop {
        let mut digits = [0; COUNTER_BYTES];
        let outcome = match peek(py, slot, &key, &mut digits)? {
            None => {
                let number = start.number.ok_or_else(|| missing(given_key))?.add(delta)?;
                let how = Write { mode: Mode::Add, expiry: start.expiry, ..Write::default() };
                store(slot, given_key, &number, how)?.then_some(number)
            }
            Some(meta) => {
                let digits =
                    digits.get(..meta.len).filter(|_| matches!(meta.flags, BYTES | INTEGER | LONG));
                match digits.zip(small_delta).and_then(|(old, delta)| in_range(old, delta)) {
                    Some(how) => {
                        let call = Call::Count(Arithmetic { cas: Some(meta.cas), ..how });
                        let done = write(py, slot, call, [&key, &[]])?.ok();
                        done.map(|done| PyInt::new(py, done.number).into_any())
                    }
                    None => add_in_python(slot, &key, delta)?,
                }
            }
        };
        if let Some(number) = outcome {
            return Ok(number);
        }
        py.check_signals()?;
    }
}

/// How the store can do the addition, if it would come to the same result as Python.
fn in_range(digits: &[u8], delta: i64) -> Option<Arithmetic> {
    str::from_utf8(digits).ok()?.parse::<u64>().ok()?.checked_add_signed(delta)?;
    let direction = if delta < 0 { Direction::Down } else { Direction::Up };
    Some(Arithmetic { direction, delta: delta.unsigned_abs(), ..Arithmetic::default() })
}

/// `None` if the item has changed meanwhile.
#[cold]
fn add_in_python<'py>(
    slot: &Slot,
    key: &[u8],
    delta: &Bound<'py, PyAny>,
) -> PyResult<Option<Bound<'py, PyAny>>> {
    let py = delta.py();
    let Some(item) = fetch(py, slot, key)? else { return Ok(None) };
    // The counters of other languages have no flags.
    let has_no_flags = item.meta.flags == BYTES;
    let old = match has_no_flags.then(|| callback::call(&py.get_type::<PyInt>(), item.bytes())) {
        Some(Ok(number)) => number,
        _ => item.decode(slot, key)?,
    };
    if !old.is_exact_instance_of::<PyInt>() {
        return Err(wrong_type(&format!("the item {} must be an int", quoted(key)), &old));
    }
    let new = old.add(delta)?;
    let Encoded { data, flags } = encode(slot, &new)?;
    let flags = if has_no_flags && flags == LONG { BYTES } else { flags };
    let (expiry, cas) = (item.meta.expiry, Some(item.meta.cas));
    let call = Call::Set(Write { flags, expiry, cas, ..Write::default() });
    let is_stored = write(py, slot, call, [key, &data])?.is_ok();
    Ok(is_stored.then(|| new.clone()))
}

#[cold]
pub fn missing(key: &Bound<'_, PyAny>) -> PyErr {
    PyKeyError::new_err(key.clone().unbind())
}
