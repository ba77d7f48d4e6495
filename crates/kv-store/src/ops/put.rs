//! Storing a new value under a locked entry, in one record or in many.

use super::Manifest;
use super::entry::{Abort, Entry};
use crate::format::MAX_RECORD_BYTES;
use crate::log::{Attributes, Draft, Form};
use crate::lookup::{Key, settled};
use crate::{Error, Store, Writer};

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

impl Store {
    /// It leaves room for both optional fields, so that touching an item never splits it.
    #[inline(always)]
    pub(super) fn needs_chunks(&self, key: &Key<'_>, len: usize) -> bool {
        let largest = Attributes { flags: 1, expires: 1, ..Attributes::default() };
        largest.record_bytes(key.bytes.len() + len) > self.geometry.max_record_bytes()
    }
}

impl Writer<'_> {
    #[inline(always)]
    pub(super) fn put(
        &self,
        entry: &Entry<'_>,
        value: Splice<'_>,
        attributes: Attributes,
    ) -> Result<(), Abort> {
        let (store, key) = (self.store, entry.key);
        if store.has_passed(attributes.expires) {
            return self.remove(entry);
        }
        let tier = store.tier_for(value.len(), key.hash);
        if store.needs_chunks(key, value.len()) {
            self.put_chunked(entry, value, attributes)?;
        } else if value.len() == value.before.len() {
            self.commit(
                entry,
                &Draft { key, form: Form::Whole, value: value.before, attributes, tier },
            )?;
        } else {
            self.with_part(entry, value, 0..value.len(), |value| {
                self.commit(entry, &Draft { key, form: Form::Whole, value, attributes, tier })
            })?;
        }
        entry.manifest.inspect(|old| self.remove_chunks(old));
        Ok(())
    }

    #[inline(never)]
    fn put_chunked(
        &self,
        entry: &Entry<'_>,
        value: Splice<'_>,
        attributes: Attributes,
    ) -> Result<(), Abort> {
        let manifest = Manifest {
            key_hash: entry.key.hash,
            id: attributes.cas,
            len: value.len(),
            intact: true,
        };
        let result = self.put_chunks(entry, value, &manifest).and_then(|()| {
            // The table has probably grown, and the old item may have been evicted.
            let found = settled(|| self.store.find(entry.key))?;
            let replaces_blindly = value.kept == 0;
            if found.is_none() && !replaces_blindly {
                return Err(Abort::Retry);
            }
            let (key, words) = (entry.key, manifest.encode());
            let tier = self.store.tier_for(manifest.len, key.hash);
            if found.is_none() {
                self.store.persist_evictions(key.address.bucket);
            }
            let head =
                Draft { key, form: Form::Head, value: words.as_flattened(), attributes, tier };
            match self.commit(&Entry { found, ..*entry }, &head) {
                Err(Abort::Retry) if replaces_blindly => {
                    self.store.persist_evictions(key.address.bucket);
                    Ok(self.insert(&head)?)
                }
                other => other,
            }
        });
        result.inspect_err(|_| self.remove_chunks(&manifest))
    }

    fn put_chunks(
        &self,
        entry: &Entry<'_>,
        value: Splice<'_>,
        manifest: &Manifest,
    ) -> Result<(), Abort> {
        let step = self.store.chunk_bytes(manifest);
        let tier = self.store.tier_for(manifest.len, manifest.key_hash);
        let attributes = Attributes { cas: manifest.id, ..Attributes::default() };
        for (number, start) in (0..manifest.len).step_by(step).enumerate() {
            let name = manifest.chunk(number);
            let key = &self.store.chunk_key(&name);
            self.with_part(entry, value, start..manifest.len.min(start + step), |value| {
                Ok(self.insert(&Draft { key, form: Form::Chunk, value, attributes, tier })?)
            })?;
        }
        Ok(())
    }

    /// Gives `consume` one record's worth of the spliced value.
    #[inline(never)]
    fn with_part(
        &self,
        entry: &Entry<'_>,
        value: Splice<'_>,
        part: std::ops::Range<usize>,
        consume: impl FnOnce(&[u8]) -> Result<(), Abort>,
    ) -> Result<(), Abort> {
        if let Some(contiguous) = value.before.get(part.clone()) {
            return consume(contiguous);
        }
        let mut assembly = self.assembly.try_borrow_mut().map_err(|_| Error::Damaged)?;
        let (old_room, out) = assembly.split_at_mut(MAX_RECORD_BYTES);
        let (out, old_at) = (&mut out[..part.len()], value.before.len());
        overlay((part.start, out), (0, value.before));
        overlay((part.start, out), (old_at + value.kept, value.after));
        let wanted =
            part.start.saturating_sub(old_at)..part.end.saturating_sub(old_at).min(value.kept);
        match entry.manifest {
            _ if wanted.is_empty() => {}
            None => overlay((part.start, out), (old_at, self.old_value(entry, old_room)?)),
            Some(old) => {
                let step = self.store.chunk_bytes(&old);
                for number in wanted.start / step..wanted.end.div_ceil(step) {
                    let chunk = &mut old_room[..step.min(old.len - number * step)];
                    if !self.store.copy_chunk(&old.chunk(number), chunk, true)? {
                        return Err(self.discard_damaged(entry));
                    }
                    overlay((part.start, out), (old_at + number * step, chunk));
                }
            }
        }
        consume(out)
    }
}
