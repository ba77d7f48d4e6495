//! Reading one item.

use std::mem::MaybeUninit;
use std::ptr::null;

use libkv_client::{Meta, internal};
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::arguments::{self, usual_key};
use crate::attachment::Slot;
use crate::values::{BYTES, Stored, new_bytes};

/// A value up to this size is read onto the stack, and a larger one straight into its object.
const SMALL_VALUE_BYTES: usize = 2048;

#[inline(always)]
pub fn get<'py>(slot: &Slot, key: &Bound<'py, PyAny>) -> PyResult<Option<Bound<'py, PyAny>>> {
    let py = key.py();
    if let Some(key) = usual_key(key) {
        let mut room = MaybeUninit::<[u8; SMALL_VALUE_BYTES]>::uninit();
        // SAFETY: the bytes are written before they are read.
        let room =
            unsafe { std::slice::from_raw_parts_mut(room.as_mut_ptr().cast(), SMALL_VALUE_BYTES) };
        let found = slot.at_once(
            py,
            #[inline(always)]
            |client| client.get_at_once(key, room, |meta| meta.map(|it| (it.len, it.flags))),
        )?;
        match found {
            Some(Some((len, BYTES))) => return new_bytes(py, &room[..len]).map(Some),
            Some(Some((len, flags))) => {
                let stored = Stored { key, data: &room[..len], flags, object: None };
                return stored.decode(py, slot).map(Some);
            }
            Some(None) => return Ok(None),
            None => {}
        }
    }
    get_in_any_case(slot, key)
}

#[inline(never)]
fn get_in_any_case<'py>(
    slot: &Slot,
    key: &Bound<'py, PyAny>,
) -> PyResult<Option<Bound<'py, PyAny>>> {
    let (py, key) = (key.py(), arguments::key(key)?);
    fetch(py, slot, &key)?.map(|item| item.decode(slot, &key)).transpose()
}

pub struct Fetched<'py> {
    bytes: Bound<'py, PyAny>,
    pub meta: Meta,
}

impl<'py> Fetched<'py> {
    pub fn bytes(&self) -> &Bound<'py, PyAny> {
        &self.bytes
    }

    pub fn decode(&self, slot: &Slot, key: &[u8]) -> PyResult<Bound<'py, PyAny>> {
        let data = self.bytes.cast::<PyBytes>()?.as_bytes();
        Stored { key, data, flags: self.meta.flags, object: Some(&self.bytes) }
            .decode(self.bytes.py(), slot)
    }
}

pub fn fetch<'py>(py: Python<'py>, slot: &Slot, key: &[u8]) -> PyResult<Option<Fetched<'py>>> {
    let (client, mut object) = (slot.client(py)?, None);
    // SAFETY: we have the GIL. Nobody else knows the new object, which has room for `len` bytes.
    let allocate = |len: usize| unsafe {
        let new = ffi::PyBytes_FromStringAndSize(null(), len as isize);
        let new = object.insert(Bound::from_owned_ptr_or_err(py, new).ok()?);
        Some(std::slice::from_raw_parts_mut(ffi::PyBytes_AsString(new.as_ptr()).cast(), len))
    };
    let (bytes, meta) = match internal::try_get(&client, key, allocate) {
        Some(Some(meta)) => (object.map_or_else(|| new_bytes(py, &[]), Ok)?, meta),
        Some(None) => return Ok(None),
        None => match slot.patiently(py, |client| client.get(key))? {
            Some(item) => (new_bytes(py, &item.value)?, item.meta),
            None => return Ok(None),
        },
    };
    Ok(Some(Fetched { bytes, meta }))
}

/// See [`internal::peek`].
pub fn peek(py: Python<'_>, slot: &Slot, key: &[u8], out: &mut [u8]) -> PyResult<Option<Meta>> {
    match slot.at_once(py, |client| internal::try_peek(client, key, out))? {
        Some(meta) => Ok(meta),
        None => slot.patiently(py, |client| internal::peek(client, key, out)),
    }
}
