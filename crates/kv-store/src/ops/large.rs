//! Storing a value that is too large for one record, or that is made from the old value.
//!
//! The chunks are written first, a few in each attempt, and other writers may use the bucket in
//! between. Nobody can see them until the last attempt has checked that all are still there, and
//! has committed the head. Up to then the call can be overtaken, or fail, without any effect.

use std::time::Duration;

use kv_heap::host::{self, OwnTime};

use super::change::Entry;
use super::splice::Splice;
use super::{Abort, Manner, Outcome};
use crate::commit::SlotAccess;
use crate::format::UPLOADS;
use crate::index::{Address, Slot};
use crate::log::{Attributes, Draft, Form};
use crate::lookup::{Key, Manifest};
use crate::uploads::Registration;
use crate::{Counter, Error, Item, Writer};

/// A value up to this size is written under one lock, and so needs no registration.
const UNREGISTERED_BYTES: usize = 64 << 10;
/// An attempt ends after about this much, well within the time that other writers grant.
const BYTES_PER_ATTEMPT: usize = 32 << 10;
/// All the values that are being written may take up this fraction of their tier.
const IN_PROGRESS_SHARE: usize = 4;
/// A writer that has been silent for longer does not count against others.
const ACTIVE: Duration = Duration::from_micros(600);
const ADMISSION_PAUSE: Duration = Duration::from_micros(100);
/// After this long a writer goes ahead, however many others are at work.
const LONGEST_ADMISSION: Duration = Duration::from_secs(1);
/// How often a value is begun again, or has lost chunks written again.
const MOST_SETBACKS: usize = 16;

/// What a call wants the key to have. The token is issued at the end, unless one is given.
pub(super) struct NewValue<'v> {
    pub splice: Splice<'v>,
    pub attributes: Attributes,
}

struct Upload<'w, 'a> {
    writer: &'w Writer<'a>,
    registration: Option<Registration<'a>>,
    manifest: Option<Manifest>,
    /// The token of the old value, if that is part of the new one.
    base: Option<u64>,
    /// What the key had left in the index, before the chunks could take its place.
    ghost: Option<Slot>,
    next_chunk: usize,
    /// Whether some of the chunks from there on may be in place already.
    is_mending: bool,
    setbacks: usize,
}

/// What came of the first look at the entry.
enum Begun {
    Done(Item),
    NeedsAdmission { len: usize, uses_old_value: bool },
}

impl<'a> Writer<'a> {
    /// Stores a value of any size. `decide` is asked anew in each attempt.
    #[inline(never)]
    pub(super) fn put_large<'v>(
        &self,
        key: Key<'_>,
        decide: impl Fn(&Entry<'_, 'a>) -> Result<NewValue<'v>, Abort>,
    ) -> Outcome<Item> {
        let mut upload = Upload::new(self);
        let begun = self.change_patiently(key, Manner::UNBROKEN, |entry| {
            let new = decide(entry)?;
            let (len, uses_old_value) = (new.splice.len(), new.splice.kept > 0);
            if len > UNREGISTERED_BYTES && !entry.store().has_passed(new.attributes.expires) {
                return Ok(Begun::NeedsAdmission { len, uses_old_value });
            }
            upload.attempt(entry, new).map(Begun::Done)
        });
        let outcome = match begun {
            Ok(Ok(Begun::NeedsAdmission { len, uses_old_value })) => {
                upload.registration = self.await_admission(key.hash, len);
                let is_brief = upload.registration.is_some() && !uses_old_value;
                let manner = if is_brief { Manner::BRIEF } else { Manner::UNBROKEN };
                self.change_patiently(key, manner, |entry| upload.attempt(entry, decide(entry)?))
            }
            Ok(Ok(Begun::Done(item))) => Ok(Ok(item)),
            Ok(Err(declined)) => Ok(Err(declined)),
            Err(error) => Err(error),
        };
        if let Some(unused) = upload.manifest {
            // If this fails too, the chunks go when their segments are cleaned.
            let _ = self.with_bucket(key.address.bucket, Manner::UNBROKEN, |bucket| {
                Ok(bucket.try_remove_chunks(&unused)?)
            });
        }
        outcome
    }

    /// Chunks cannot be evicted while their value is being written, so too many such values would
    /// leave the cache no room in which to finish any. `None` if the table of uploads is full.
    fn await_admission(&self, key_hash: u64, len: usize) -> Option<Registration<'a>> {
        let (store, owner) = (self.store(), self.commit.owner());
        let tier = store.log.destination_of_item(len, key_hash).tier;
        let room =
            store.log.held_segments(tier) * store.geometry.segment_bytes() / IN_PROGRESS_SHARE;
        let (mut time, mut pause) = (OwnTime::start(), ADMISSION_PAUSE);
        loop {
            let registration = store.uploads.register(owner, key_hash, len);
            if len <= room / UPLOADS
                || store.uploads.bytes_in_progress(ACTIVE) <= room.max(len) as u64
                || !self.commit.waits()
                || time.tick() > LONGEST_ADMISSION
            {
                return registration;
            }
            drop(registration);
            // At random, so that those who wait do not all come back at once.
            let dice = store.hash(&(owner.bits() ^ host::unix_micros()).to_le_bytes());
            host::sleep(pause + pause * (dice % 64) as u32 / 64);
            pause = (2 * pause).min(OwnTime::LONGEST_STEP / 4);
        }
    }
}

impl<'w, 'a> Upload<'w, 'a> {
    fn new(writer: &'w Writer<'a>) -> Self {
        Self {
            writer,
            registration: None,
            manifest: None,
            base: None,
            ghost: None,
            next_chunk: 0,
            is_mending: false,
            setbacks: 0,
        }
    }

    fn attempt(&mut self, entry: &Entry<'_, 'a>, new: NewValue<'_>) -> Result<Item, Abort> {
        let (store, NewValue { splice, mut attributes }) = (entry.store(), new);
        let (len, is_gone) = (splice.len(), store.has_passed(attributes.expires));
        let is_chunked = !is_gone && !store.log.fits_in_record(entry.key.bytes.len(), len);
        let manifest = if is_chunked { Some(self.write_chunks(entry, splice)?) } else { None };
        if attributes.cas == 0 {
            attributes.cas = entry.issue_cas()?;
        }
        if let Some(manifest) = manifest {
            let words = manifest.encode();
            let lost_ghost = self.ghost.filter(|_| entry.found.is_none() && !entry.meets_ghost());
            entry.commit(Form::Head, store.log.payload(words.as_flattened()), attributes, len)?;
            (self.manifest, self.registration) = (None, None);
            entry.remove_old_chunks();
            if let Some(ghost) = lost_ghost {
                entry.count_return(ghost);
            }
        } else if is_gone {
            entry.put_expired()?;
        } else {
            let put = |value: &[u8]| Ok(entry.put(store.log.payload(value), attributes)?);
            self.writer.with_part(entry, splice, 0..len, put)?;
        }
        Ok(attributes.of_item(len))
    }

    /// Succeeds once all the chunks are in the index, where they stay while the lock is held.
    fn write_chunks(
        &mut self,
        entry: &Entry<'_, 'a>,
        value: Splice<'_>,
    ) -> Result<Manifest, Abort> {
        let (store, manifest) = (entry.store(), self.begin(entry, value)?);
        self.show_progress(&manifest);
        let (count, step) = (store.chunk_count(&manifest), store.chunk_bytes(&manifest));
        let last = count.min(self.next_chunk + BYTES_PER_ATTEMPT.div_ceil(step));
        for number in self.next_chunk..last {
            if !(self.is_mending && store.has_chunk(&manifest.chunk(number))?) {
                self.write_chunk(entry, value, &manifest, number)?;
            }
            self.next_chunk += 1;
        }
        if last < count {
            return Err(Abort::Unfinished);
        }
        // One of those could be about to remove a chunk that it has taken for an orphan.
        entry.bucket.exclude_legacy_cleaners()?;
        for number in 0..count {
            if !store.has_chunk(&manifest.chunk(number))? {
                self.count_setback()?;
                (self.next_chunk, self.is_mending) = (number, true);
                return Err(Abort::Unfinished);
            }
        }
        Ok(manifest)
    }

    /// The manifest of the chunks that we have begun, unless the old value has changed under them.
    fn begin(&mut self, entry: &Entry<'_, 'a>, value: Splice<'_>) -> Result<Manifest, Abort> {
        let base = entry.item().filter(|_| value.kept > 0).map(|old| old.cas);
        match self.manifest {
            Some(manifest) if base == self.base => return Ok(manifest),
            Some(outdated) => {
                entry.bucket.try_remove_chunks(&outdated)?;
                self.manifest = None;
                self.count_setback()?;
            }
            None => {}
        }
        self.ghost = self.ghost.or_else(|| entry.ghost());
        let id = entry.issue_cas()?;
        // The token is ours only from here on, and the first chunk may have to wait for room.
        entry.bucket.keep_tokens()?;
        (self.base, self.next_chunk, self.is_mending) = (base, 0, false);
        let manifest = Manifest { key_hash: entry.key.hash, id, len: value.len(), intact: true };
        Ok(*self.manifest.insert(manifest))
    }

    fn write_chunk(
        &self,
        entry: &Entry<'_, 'a>,
        value: Splice<'_>,
        manifest: &Manifest,
        number: usize,
    ) -> Result<(), Abort> {
        let (store, name) = (entry.store(), manifest.chunk(number));
        let (key, step) = (store.chunk_key(&name), store.chunk_bytes(manifest));
        let to = store.log.destination_of_item(manifest.len, manifest.key_hash);
        let attributes = Attributes { cas: manifest.id, ..Attributes::default() };
        let part = number * step..manifest.len.min((number + 1) * step);
        self.writer.with_part(entry, value, part, |part| {
            let (form, value) = (Form::Chunk, store.log.payload(part));
            let draft =
                Draft { key: key.bytes, key_hash: key.hash, form, value, attributes, due: 0 };
            Ok(entry.bucket.insert(key.address, &draft, manifest.len, to)?)
        })
    }

    /// Registers again if we have been taken for stopped.
    fn show_progress(&mut self, manifest: &Manifest) {
        if self.registration.as_mut().is_some_and(|entry| !entry.renew(manifest.id)) {
            let (store, owner) = (self.writer.store(), self.writer.commit.owner());
            self.registration = store.uploads.register(owner, manifest.key_hash, manifest.len);
            if let Some(entry) = &mut self.registration {
                entry.renew(manifest.id);
            }
        }
    }

    fn count_setback(&mut self) -> Result<(), Error> {
        self.setbacks += 1;
        if self.setbacks > MOST_SETBACKS { Err(Error::Contended) } else { Ok(()) }
    }
}

impl Entry<'_, '_> {
    fn ghost(&self) -> Option<Slot> {
        let table = self.store().index.table(self.key.address.bucket)?;
        table.search(self.key.address.pattern.ghost(), |place| Some(place.slot))
    }

    /// Whether inserting the key now would find its ghost.
    fn meets_ghost(&self) -> bool {
        let (index, Address { bucket, pattern }) = (&self.store().index, self.key.address);
        let vacancy = index.table(bucket).and_then(|table| table.vacancy(pattern, 0, false));
        vacancy.is_some_and(|vacancy| vacancy.place.ghost_of(pattern).is_some())
    }

    /// Does for the item just inserted what `LockedBucket::insert` does when it finds a ghost.
    fn count_return(&self, ghost: Slot) {
        let (store, ghosts) = (self.store(), self.store().index.ghosts());
        if ghosts.is_fresh(ghost)
            && let Ok(Some(head)) = store.find(&self.key)
        {
            head.place.credit_return();
        }
        if ghosts.is_near(ghost) {
            ghosts.count_return(ghost);
            self.bucket.committer().counters().count(Counter::NearMisses);
        }
    }
}
