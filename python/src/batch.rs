//! Calls on many keys. They release the GIL, and let signals through between parts of the batch.

use std::borrow::Cow;

use libkv_client::internal::Each;
use libkv_client::{Expiry, Write};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

use crate::attachment::Slot;
use crate::values::{Encoded, Stored, encode};
use crate::{arguments, callback};

const PART_KEYS: usize = 1024;

fn all_keys<'a>(keys: &'a [Bound<'_, PyAny>]) -> PyResult<Vec<Cow<'a, [u8]>>> {
    keys.iter().map(arguments::key).collect()
}

pub fn get<'py>(
    py: Python<'py>,
    slot: &Slot,
    given_keys: &[Bound<'py, PyAny>],
) -> PyResult<Bound<'py, PyDict>> {
    let (keys, values) = (all_keys(given_keys)?, PyDict::new(py));
    // A key of a subclass may be hashed and compared by Python code.
    let is_usual = given_keys.iter().all(|key| arguments::usual_key(key).is_some());
    let pairs = (!is_usual).then(|| PyList::empty(py));
    let (mut scratch, mut data, mut found) = (Vec::new(), Vec::new(), Vec::new());
    for (keys, given_keys) in keys.chunks(PART_KEYS).zip(given_keys.chunks(PART_KEYS)) {
        data.clear();
        slot.patiently(py, |client| {
            let mut room = Ok(());
            client.get_each(keys, &mut scratch, |index, value, meta| {
                room = room.clone().and_then(|()| data.try_reserve(value.len()));
                if room.is_ok() {
                    found.push((index, data.len()..data.len() + value.len(), meta.flags));
                    data.extend_from_slice(value);
                }
            })?;
            Ok(room.map_err(std::io::Error::from)?)
        })?;
        for (index, range, flags) in found.drain(..) {
            let stored = Stored { key: &keys[index], data: &data[range], flags, object: None };
            let (key, value) = (&given_keys[index], stored.decode(py, slot)?);
            match &pairs {
                Some(pairs) => pairs.append((key, value))?,
                None => values.set_item(key, value)?,
            }
        }
        py.check_signals()?;
    }
    match pairs {
        Some(pairs) => Ok(callback::call(&py.get_type::<PyDict>(), &pairs)?.cast_into()?),
        None => Ok(values),
    }
}

/// Nothing is changed unless every key is right and every value can be encoded.
pub fn set(
    py: Python<'_>,
    slot: &Slot,
    [keys, values]: [&[Bound<'_, PyAny>]; 2],
    expiry: Expiry,
) -> PyResult<()> {
    let keys = all_keys(keys)?;
    let values = values.iter().map(|it| encode(slot, it)).collect::<PyResult<Vec<Encoded>>>()?;
    for (keys, values) in keys.chunks(PART_KEYS).zip(values.chunks(PART_KEYS)) {
        slot.patiently(py, |client| {
            let mut keys = keys.iter();
            // One batch has one set of flags.
            for run in values.chunk_by(|a, b| a.flags == b.flags) {
                let pairs = run.iter().zip(&mut keys).map(|(value, key)| [&**key, &*value.data]);
                let each = Each::Store(Write::set().flags(run[0].flags).expiry(expiry));
                client.write_batch(each, &pairs.collect::<Vec<_>>(), &mut Vec::new())?;
            }
            Ok(())
        })?;
        py.check_signals()?;
    }
    Ok(())
}

/// Deletes or touches, and returns how many of the keys had an item.
pub fn change(
    py: Python<'_>,
    slot: &Slot,
    keys: &[Bound<'_, PyAny>],
    each: Each,
) -> PyResult<usize> {
    let mut found = 0;
    for keys in all_keys(keys)?.chunks(PART_KEYS) {
        let pairs: Vec<[&[u8]; 2]> = keys.iter().map(|key| [&**key, &[]]).collect();
        let mut outcomes = Vec::new();
        slot.patiently(py, |client| client.write_batch(each, &pairs, &mut outcomes))?;
        found += outcomes.iter().flatten().count();
        py.check_signals()?;
    }
    Ok(found)
}
