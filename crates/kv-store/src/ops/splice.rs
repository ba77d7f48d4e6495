//! A value that is made of new bytes and the old value, and is read one record's worth at a time.

use std::ops::Range;

use super::Abort;
use super::change::Entry;
use crate::format::MAX_RECORD_BYTES;
use crate::{Error, Writer};

/// New bytes around the entry's old value, or in place of it.
#[derive(Clone, Copy)]
pub(super) struct Splice<'v> {
    pub before: &'v [u8],
    /// The length of the old value, or zero to leave it out.
    pub kept: usize,
    pub after: &'v [u8],
}

impl<'v> Splice<'v> {
    #[inline]
    pub fn only(value: &'v [u8]) -> Self {
        Self { before: value, kept: 0, after: &[] }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.before.len() + self.kept + self.after.len()
    }
}

/// Copies the part of `piece` that falls within `out`. Each comes with its position in the value.
fn overlay((out_at, out): (usize, &mut [u8]), (piece_at, piece): (usize, &[u8])) {
    let (start, end) = (out_at.max(piece_at), (out_at + out.len()).min(piece_at + piece.len()));
    if start < end {
        out[start - out_at..end - out_at].copy_from_slice(&piece[start - piece_at..end - piece_at]);
    }
}

impl Writer<'_> {
    /// Gives `consume` one part of the value, which must fit in a record.
    pub(super) fn with_part(
        &self,
        entry: &Entry<'_, '_>,
        value: Splice<'_>,
        part: Range<usize>,
        consume: impl FnOnce(&[u8]) -> Result<(), Abort>,
    ) -> Result<(), Abort> {
        if let Some(contiguous) = value.before.get(part.clone()) {
            return consume(contiguous);
        }
        let mut assembly = self.retries.assembly.try_borrow_mut().map_err(|_| Error::Damaged)?;
        let (old_room, out) = assembly.split_at_mut(MAX_RECORD_BYTES);
        let (out, old_at) = (&mut out[..part.len()], value.before.len());
        overlay((part.start, out), (0, value.before));
        overlay((part.start, out), (old_at + value.kept, value.after));
        let wanted =
            part.start.saturating_sub(old_at)..part.end.saturating_sub(old_at).min(value.kept);
        match entry.manifest {
            _ if wanted.is_empty() => {}
            None => overlay((part.start, out), (old_at, entry.old_value(old_room)?)),
            Some(old) => {
                let step = self.store().chunk_bytes(&old);
                for number in wanted.start / step..wanted.end.div_ceil(step) {
                    let chunk = &mut old_room[..step.min(old.len - number * step)];
                    if !self.store().copy_chunk(&old.chunk(number), chunk, true)? {
                        return Err(Abort::DamagedItem);
                    }
                    overlay((part.start, out), (old_at + number * step, chunk));
                }
            }
        }
        consume(out)
    }
}
