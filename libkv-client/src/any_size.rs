//! Reading a value of any size with one lookup. Memory cannot be allocated inside the gate, so a
//! read that has too little room notes where the value lies, and comes back for it.

use std::io::{self, ErrorKind::OutOfMemory};
use std::mem::MaybeUninit;
use std::ptr::{NonNull, null_mut};

use kv_gate::is_protected;
use kv_store::{Got, Located, Observer, Reader, Store};

use crate::client::{are_safe, is_safe_key};
use crate::read::SMALL_VALUE_BYTES;
use crate::session::{Attempt, Query};
use crate::{Client, Item, Meta, Result};

pub(crate) struct Locate<'a>(pub &'a [u8], pub &'a mut [u8]);

impl Attempt for Locate<'_> {
    type Output = Option<Got>;

    #[inline(always)]
    fn run<O: Observer>(self, store: &Store, reader: Reader<'_, O>) -> Option<Option<Got>> {
        Some(reader.try_get_or_locate(self.0, self.1)?.map(|got| dated(store, got)))
    }
}

impl Query for Locate<'_> {
    type Output = Option<Got>;

    fn run<O: Observer>(
        &mut self,
        store: &Store,
        reader: Reader<'_, O>,
    ) -> Result<Option<Got>, kv_store::Error> {
        Ok(reader.get_or_locate(self.0, self.1)?.map(|got| dated(store, got)))
    }
}

#[inline(always)]
fn dated(store: &Store, mut got: Got) -> Got {
    let (Got::Copied(item) | Got::Located(Located { item, .. })) = &mut got;
    *item = store.just_dated(*item);
    got
}

pub(crate) struct CopyLocated<'a>(pub &'a Located, pub &'a mut [u8]);

impl Attempt for CopyLocated<'_> {
    type Output = Option<kv_store::Item>;

    #[inline(always)]
    fn run<O: Observer>(self, _: &Store, reader: Reader<'_, O>) -> Option<Self::Output> {
        Some(reader.copy_located(self.0, self.1))
    }
}

impl Query for CopyLocated<'_> {
    type Output = Option<kv_store::Item>;

    fn run<O: Observer>(
        &mut self,
        _: &Store,
        reader: Reader<'_, O>,
    ) -> Result<Self::Output, kv_store::Error> {
        Ok(reader.copy_located(self.0, self.1))
    }
}

impl Client {
    pub(crate) fn get_owned(&self, key: &[u8]) -> Result<Option<Item>> {
        let (mut small, mut value) = ([MaybeUninit::uninit(); SMALL_VALUE_BYTES], Vec::new());
        let grow = |len| value.try_reserve_exact(len).map_or(null_mut(), |()| value.as_mut_ptr());
        // SAFETY: the vector is empty, so it has room for that many bytes from its start.
        let Some((at, meta)) = unsafe { self.get_with(key, &mut small, grow) }? else {
            return Ok(None);
        };
        // SAFETY: the value has been written there.
        unsafe {
            if at == value.as_mut_ptr() {
                value.set_len(meta.len);
            } else {
                value = std::slice::from_raw_parts(at, meta.len).to_vec();
            }
        }
        Ok(Some(Item { value, meta }))
    }

    /// Reads a value of any size with one lookup: into `small` if it fits, and otherwise into what
    /// `grow` gives for its length. Returns where it is. If the value changes just then, `grow` is
    /// called again, for more, and what it gave before is not used any more.
    ///
    /// # Safety
    /// `grow` must return null or that many writable bytes.
    #[doc(hidden)]
    #[inline(always)]
    pub unsafe fn get_with(
        &self,
        key: &[u8],
        small: &mut [MaybeUninit<u8>],
        grow: impl FnMut(usize) -> *mut u8,
    ) -> Result<Option<(*mut u8, Meta)>> {
        // SAFETY: the bytes are only written.
        let small =
            unsafe { std::slice::from_raw_parts_mut(small.as_mut_ptr().cast(), small.len()) };
        let mut located = None;
        if is_safe_key(key) && !is_protected(small) {
            match self.read_at_once(Locate(key, small)) {
                Some(Some(Got::Copied(item))) => {
                    return Ok(Some((small.as_mut_ptr(), Meta::of(item))));
                }
                Some(Some(Got::Located(it))) => located = Some(it),
                Some(None) => return Ok(None),
                None => {}
            }
        }
        // SAFETY: the caller's promise.
        unsafe { self.get_growing(key, small, located, grow) }
    }

    #[inline(never)]
    unsafe fn get_growing(
        &self,
        key: &[u8],
        mut room: &mut [u8],
        mut located: Option<Located>,
        mut grow: impl FnMut(usize) -> *mut u8,
    ) -> Result<Option<(*mut u8, Meta)>> {
        // The room grows each time, and values have a limit.
        let mut least_bytes = 0;
        loop {
            if let Some(located) = &located {
                let len = located.item.len.max(least_bytes);
                let start = NonNull::new(grow(len)).ok_or(io::Error::from(OutOfMemory))?;
                // SAFETY: the caller's promise.
                room = unsafe { NonNull::slice_from_raw_parts(start, len).as_mut() };
                let safe = are_safe([room]);
                let copied = safe.then(|| self.read_at_once(CopyLocated(located, room))).flatten();
                let copied =
                    copied.map_or_else(|| self.query(safe, CopyLocated(located, room), Ok), Ok)?;
                if let Some(item) = copied {
                    return Ok(Some((start.as_ptr(), Meta::of(item))));
                }
                least_bytes = 2 * len;
            }
            match self.query(are_safe([key, room]), Locate(key, room), Ok)? {
                Some(Got::Copied(item)) => return Ok(Some((room.as_mut_ptr(), Meta::of(item)))),
                Some(Got::Located(it)) => located = Some(it),
                None => return Ok(None),
            }
        }
    }
}
