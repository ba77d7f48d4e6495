//! Turning what the heap has now into frames of the log.

use kv_store::{KeyList, Store};

use crate::entry::Entry;
use crate::rewrite::Rewrite;
use crate::segment::{FRAME_HEADER_BYTES, Moment};
use crate::space::Space;
use crate::{Error, Log};

const FRAME_BYTES: usize = 256 << 10;
/// How many keys' memory is fetched at once.
pub(crate) const BATCH: usize = 32;

/// It lasts for one round.
pub(crate) struct Copier<'r> {
    pub log: &'r mut Log,
    pub rewrite: Option<&'r mut Rewrite>,
    store: &'r Store,
    space: Space,
    frame: Vec<u8>,
    keys: KeyList,
    value: Vec<u8>,
    pub has_copied: bool,
    /// Room that this round is about to win.
    pub credit_bytes: u64,
}

impl<'r> Copier<'r> {
    pub fn new(
        log: &'r mut Log,
        store: &'r Store,
        space: Space,
        rewrite: Option<&'r mut Rewrite>,
    ) -> Self {
        let (frame, keys) = (vec![0; FRAME_HEADER_BYTES], KeyList::default());
        Self {
            log,
            rewrite,
            store,
            space,
            frame,
            keys,
            value: Vec::new(),
            has_copied: false,
            credit_bytes: 0,
        }
    }

    pub fn used_bytes(&self) -> u64 {
        self.log.used_bytes() + self.frame.len() as u64
    }

    fn room(&self) -> u64 {
        self.space.room(self.used_bytes().saturating_sub(self.credit_bytes))
    }

    /// Logs what these hashes stand for now, and returns how many bytes that takes. With `left`, the
    /// items for which there is no room go there instead.
    pub fn copy(&mut self, hashes: &[u64], mut left: Option<&mut Vec<u64>>) -> Result<u64, Error> {
        let (mut bytes, mut room) = (0, self.room());
        for batch in hashes.chunks(BATCH) {
            self.store.reader(()).prefetch_hashes(batch);
            for &hash in batch {
                if !self.list(hash, if left.is_some() { room } else { u64::MAX })? {
                    left.iter_mut().for_each(|left| left.push(hash));
                    continue;
                }
                let start = self.frame.len();
                self.encode(hash)?;
                let added = (self.frame.len() - start) as u64;
                (bytes, room, self.has_copied) = (bytes + added, room.saturating_sub(added), true);
                self.rewrite.iter_mut().for_each(|rewrite| rewrite.tick_off(hash));
                if self.frame.len() >= FRAME_BYTES.min(self.space.segment_bytes as usize / 4) {
                    self.write_frame()?;
                    room = self.room();
                }
            }
        }
        Ok(bytes)
    }

    /// Finds the keys with this hash. False if their items take more than `room`.
    fn list(&mut self, hash: u64, room: u64) -> Result<bool, Error> {
        while !self.store.reader(()).verifying(true).list_with_hash(hash, &mut self.keys)? {
            self.keys.grow();
        }
        Ok(self.keys.iter().map(|(key, item)| (key.len() + item.len) as u64).sum::<u64>() <= room)
    }

    fn encode(&mut self, hash: u64) -> Result<(), Error> {
        let (reader, mut previous) = (self.store.reader(()).verifying(true), None);
        for (key, _) in self.keys.iter() {
            if let Some(item) = reader.get_growing(key, &mut self.value)? {
                if let Some(at) = previous.replace(self.frame.len()) {
                    Entry::tie_to_next(&mut self.frame[at..]);
                }
                let value = &self.value[..item.len];
                Entry::Item { key, value, item, is_tied_to_next: false }.encode(&mut self.frame);
            }
        }
        if previous.is_none() {
            Entry::Tombstone { hash }.encode(&mut self.frame);
        }
        Ok(())
    }

    fn write_frame(&mut self) -> Result<(), Error> {
        if self.log.head_bytes() >= Some(self.space.segment_bytes as usize) {
            self.log.rotate(self.store)?;
        }
        self.append()
    }

    fn append(&mut self) -> Result<(), Error> {
        let moment = Moment {
            flush: self.store.flush_state(),
            second: self.store.now(),
            clock_step: self.store.clock().step(),
        };
        self.log.append(self.store, moment, &mut self.frame)
    }

    pub fn sync(&mut self) -> Result<(), Error> {
        self.write_frame()?;
        self.log.sync(self.store)?;
        self.rewrite.iter_mut().for_each(|rewrite| rewrite.note_sync());
        // An empty frame says how much is synced, so that damage there is not taken for a torn tail.
        self.append()?;
        self.log.finish_steps()
    }
}
