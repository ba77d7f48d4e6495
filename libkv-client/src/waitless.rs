//! Calls for a host that must let go of a lock of its own before it waits, as Python must.
//!
//! Those that begin with `try_` never wait for another process. If they return `None` they have had
//! no effect, and the host makes the call that may wait.

use kv_control::{Call, Done};
use kv_store::{Declined, Got, Observer, Reader, Store};

use crate::any_size::{CopyLocated, Locate};
use crate::client::{are_safe, is_safe_key};
use crate::session::Query;
use crate::{Client, Meta, Result};

struct Peek<'a>(&'a [u8], &'a mut [u8]);

impl Query for Peek<'_> {
    type Output = Option<Meta>;

    fn run<O: Observer>(
        &mut self,
        store: &Store,
        _: Reader<'_, O>,
    ) -> Result<Option<Meta>, kv_store::Error> {
        let (Self(key, out), unseen) = (self, store.reader(()));
        let item = unseen.try_get(key, out).map_or_else(|| unseen.get(key, out), Ok)?;
        Ok(item.map(|item| Meta::of(store.dated(item))))
    }
}

fn try_query<Q: Query>(client: &Client, mut query: Q) -> Option<Q::Output> {
    let mut attempt = || client.enter_quickly(|session| session.try_read(&mut query)).ok()?;
    attempt().or_else(|| keep_up(client, false).then(attempt)?)
}

/// With no bookkeeper, every tick and every few writes would otherwise need the call that may wait.
#[cold]
fn keep_up(client: &Client, is_write: bool) -> bool {
    let done = client.enter_quickly(|session| Some(session.keep_up(client.origin(), is_write)));
    matches!(done, Ok(Some(true)))
}

/// A read that counts neither in the statistics nor as a use of the item. The value is copied only if
/// it fits.
pub fn peek(client: &Client, key: &[u8], out: &mut [u8]) -> Result<Option<Meta>> {
    client.query(are_safe([key, out]), Peek(key, out), Ok)
}

/// See [`peek`].
pub fn try_peek(client: &Client, key: &[u8], out: &mut [u8]) -> Option<Option<Meta>> {
    are_safe([key, out]).then(|| try_query(client, Peek(key, out)))?
}

/// Reads a value of any size into what `allocate` gives for its length. That is not called for an empty value.
pub fn try_get<'a>(
    client: &Client,
    key: &[u8],
    allocate: impl FnOnce(usize) -> Option<&'a mut [u8]>,
) -> Option<Option<Meta>> {
    if !is_safe_key(key) {
        return None;
    }
    let item = match try_query(client, Locate(key, &mut []))? {
        None => return Some(None),
        Some(Got::Copied(item)) => item,
        Some(Got::Located(located)) => {
            let room = allocate(located.item.len).filter(|room| are_safe([room]))?;
            try_query(client, CopyLocated(&located, room))??
        }
    };
    Some(Some(Meta::of(item)))
}

/// Any write that returns no value.
pub fn write(client: &Client, call: &Call, data: [&[u8]; 2]) -> Result<Result<Done, Declined>> {
    client.write(call, data, &mut [])
}

/// See [`write()`]. Only the usual cases of `Set`, `Count` and `Delete` succeed.
pub fn try_write(
    client: &Client,
    call: &Call,
    data: [&[u8]; 2],
) -> Result<Option<Result<Done, Declined>>> {
    let attempt = || {
        client.write_at_once(data, |writer, [key, value]| {
            call.apply_in_memory(writer, key, value, &mut []).ok()
        })
    };
    Ok(match attempt()? {
        None if keep_up(client, true) => attempt()?,
        outcome => outcome,
    })
}
