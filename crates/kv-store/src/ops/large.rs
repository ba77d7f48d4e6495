//! Storing a value that is too large for one record, or that is made from the old value.

use std::ops::Range;

use super::change::Entry;
use crate::Error;
use crate::commit::{Failure, SlotAccess};
use crate::error::MAX_ATTEMPTS;
use crate::format::MAX_RECORD_BYTES;
use crate::log::{Attributes, Draft, Form};
use crate::lookup::Manifest;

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

impl Entry<'_, '_> {
    /// Stores a value of any size.
    #[inline(never)]
    pub fn put_spliced(self, value: Splice<'_>, attributes: Attributes) -> Result<(), Failure> {
        let (store, len) = (self.store(), value.len());
        if store.has_passed(attributes.expires) {
            return self.remove();
        }
        if store.log.fits_in_record(self.key.bytes.len(), len) {
            return self
                .with_part(value, 0..len, |all| self.put(store.log.payload(all), attributes));
        }
        let manifest = Manifest { key_hash: self.key.hash, id: attributes.cas, len, intact: true };
        let result = self
            .put_chunks(value, &manifest)
            .and_then(|()| self.put_head(&manifest, attributes, value.kept > 0));
        match result {
            Ok(()) => self.remove_old_chunks(),
            Err(_) => self.bucket.remove_chunks(&manifest),
        }
        result
    }

    /// The bucket stays locked throughout, which keeps cleaners from taking the chunks for orphans.
    fn put_chunks(&self, value: Splice<'_>, manifest: &Manifest) -> Result<(), Failure> {
        let (store, step) = (self.store(), self.store().chunk_bytes(manifest));
        let to = store.log.destination_of_item(manifest.len, manifest.key_hash);
        let attributes = Attributes { cas: manifest.id, ..Attributes::default() };
        for (number, start) in (0..manifest.len).step_by(step).enumerate() {
            let name = manifest.chunk(number);
            let key = store.chunk_key(&name);
            self.with_part(value, start..manifest.len.min(start + step), |part| {
                let (form, value) = (Form::Chunk, store.log.payload(part));
                let draft = Draft { key: key.bytes, key_hash: key.hash, form, value, attributes };
                self.writer.making_room(self.bucket, || {
                    self.bucket.insert(key.address, &draft, manifest.len, to)
                })
            })?;
        }
        Ok(())
    }

    fn put_head(
        &self,
        manifest: &Manifest,
        attributes: Attributes,
        needs_old_value: bool,
    ) -> Result<(), Failure> {
        let words = manifest.encode();
        let value = self.store().log.payload(words.as_flattened());
        for _ in 0..MAX_ATTEMPTS {
            let committed = self.writer.making_room(self.bucket, || {
                let entry = self.found_again()?;
                // It was evicted while we wrote the chunks.
                if needs_old_value && entry.found.is_none() {
                    return Ok(false);
                }
                entry.commit(Form::Head, value, attributes, manifest.len).map(|()| true)
            });
            match committed {
                Ok(true) => return Ok(()),
                Ok(false) => break,
                Err(Failure::Retry) => {}
                Err(failure) => return Err(failure),
            }
        }
        Err(Failure::Retry)
    }

    /// Gives `consume` one record's worth of the spliced value.
    fn with_part(
        &self,
        value: Splice<'_>,
        part: Range<usize>,
        consume: impl FnOnce(&[u8]) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        if let Some(contiguous) = value.before.get(part.clone()) {
            return consume(contiguous);
        }
        let mut assembly = self.writer.assembly.try_borrow_mut().map_err(|_| Error::Damaged)?;
        let (old_room, out) = assembly.split_at_mut(MAX_RECORD_BYTES);
        let (out, old_at) = (&mut out[..part.len()], value.before.len());
        overlay((part.start, out), (0, value.before));
        overlay((part.start, out), (old_at + value.kept, value.after));
        let wanted =
            part.start.saturating_sub(old_at)..part.end.saturating_sub(old_at).min(value.kept);
        match self.manifest {
            _ if wanted.is_empty() => {}
            None => overlay((part.start, out), (old_at, self.old_value(old_room)?)),
            Some(old) => {
                let step = self.store().chunk_bytes(&old);
                for number in wanted.start / step..wanted.end.div_ceil(step) {
                    let chunk = &mut old_room[..step.min(old.len - number * step)];
                    if !self.store().copy_chunk(&old.chunk(number), chunk, true)? {
                        return Err(self.discard_damaged());
                    }
                    overlay((part.start, out), (old_at + number * step, chunk));
                }
            }
        }
        consume(out)
    }
}
