//! Finding the items that a restore must store, the newest first, in bounded memory.
//!
//! The log is read from its end, with a table of the hashes that have been seen, so an item counts
//! if its hash is new. That takes one pass, but the table grows with every key that the log names.
//!
//! If the table reaches its limit, the older files are read forwards instead. An item then puts its
//! number in the table and a tombstone takes it out, so the table holds only what the heap held at
//! one time. If even that is too much, each pass takes one range of hashes. The numbers that are left
//! at the log's end are those of the items that count, and a last pass fetches them.

use std::ops::{Range, RangeInclusive};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::SyncSender;

use kv_store::{Item, Store};

use crate::allowance::{Allowance, Turn};
use crate::entry::Entry;
use crate::hash_table::HashTable;
use crate::segment::Moment;
use crate::{Error, Log};

/// How many hashes' slots are fetched at once.
const BATCH: usize = 32;
const NUMBER_BYTES: usize = 6;
/// Files are taken in runs, which start at this many times the heap's size and grow by this factor.
/// So a heap that is far smaller than its log is full before much work is spent on the rest.
const RUN_FACTOR: u64 = 4;

pub(crate) struct File {
    pub bytes: Vec<u8>,
    _turn: Turn,
}

/// What the thread that stores is told. The channel has no buffer, so sending it anything waits
/// until it has finished with the file before.
pub(crate) struct Selected {
    /// With the offsets of the items that count, the newest first.
    pub items: Option<(File, Vec<u32>)>,
    /// How much of the log has been dealt with.
    pub done_bytes: u64,
}

/// An entry, as far as it matters here.
struct Seen {
    hash: u64,
    offset: u32,
    is_item: bool,
    /// Whether it is an item, and has neither expired nor been flushed.
    is_live: bool,
    is_tied_to_next: bool,
}

/// A bit for each item of a run of files.
struct Marks {
    bits: Vec<u64>,
    /// For each file, the numbers of its items.
    numbers: Vec<Range<usize>>,
}

enum Stop {
    Failed(Error),
    NobodyListens,
}

pub(crate) struct Selector<'a> {
    log: &'a mut Log,
    scanner: Scanner<'a>,
    allowance: &'a Allowance<'a>,
    sender: SyncSender<Selected>,
    heap_is_full: &'a AtomicBool,
    /// The files before this one have yet to be dealt with.
    done_from: usize,
    done_bytes: u64,
}

struct Scanner<'a> {
    store: &'a Store,
    /// Of the log's last frame.
    moment: Moment,
    is_all_flushed: bool,
    highest_cas: u64,
    seen: Vec<Seen>,
}

impl File {
    pub fn read(log: &mut Log, index: usize) -> Result<Self, Error> {
        let turn = Turn::wait();
        Ok(Self { bytes: log.read(index)?, _turn: turn })
    }

    /// Those of one of its frames, each with its offset in the file.
    fn entries<'a>(&self, mut payload: &'a [u8]) -> impl Iterator<Item = (u32, Entry<'a>)> {
        let start = self.bytes.as_ptr().addr();
        std::iter::from_fn(move || {
            let (entry, rest) = Entry::decode(payload)?;
            let offset = std::mem::replace(&mut payload, rest).as_ptr().addr() - start;
            Some((offset as u32, entry))
        })
    }
}

impl<'a> Selector<'a> {
    /// `moment` is that of the log's last frame.
    pub fn new(
        log: &'a mut Log,
        store: &'a Store,
        moment: Moment,
        allowance: &'a Allowance<'a>,
        sender: SyncSender<Selected>,
        heap_is_full: &'a AtomicBool,
    ) -> Self {
        let latest = moment.second.max(store.now());
        let is_all_flushed = moment.flush.pending().is_some_and(|second| second <= latest);
        let scanner = Scanner { store, moment, is_all_flushed, highest_cas: 0, seen: Vec::new() };
        let done_from = log.digest.segments.len();
        Self { log, scanner, allowance, sender, heap_is_full, done_from, done_bytes: 0 }
    }

    /// Returns the highest cas token of all items, those that do not count included.
    pub fn run(mut self) -> Result<u64, Error> {
        match self.select_all() {
            Ok(()) | Err(Stop::NobodyListens) => Ok(self.scanner.highest_cas),
            Err(Stop::Failed(error)) => Err(error),
        }
    }

    fn select_all(&mut self) -> Result<(), Stop> {
        self.select_backwards()?;
        let slow_bytes = self.scanner.store.geometry().shape.slow_bytes;
        let mut run_bytes = (self.allowance.heap_bytes() + slow_bytes) as u64;
        self.send(None)?;
        while self.wants_more() {
            run_bytes *= RUN_FACTOR;
            let files = self.next_run(run_bytes);
            let marks = self.mark_forwards(files.clone())?;
            self.select_marked(files, &marks)?;
            self.send(None)?;
        }
        // A full heap takes no more items, but their tokens and any damage still matter.
        while self.done_from > 0 {
            let file = self.read(self.done_from - 1)?;
            for frame in self.log.digest.segments[self.done_from - 1].frames(&file.bytes, false) {
                self.scanner.scan(frame.payload, &file);
            }
            drop(file);
            self.finish_file(None)?;
        }
        Ok(())
    }

    fn wants_more(&self) -> bool {
        self.done_from > 0 && !self.heap_is_full.load(Relaxed)
    }

    /// Goes as far as its table allows.
    fn select_backwards(&mut self) -> Result<(), Stop> {
        let mut table = HashTable::new();
        while self.wants_more() {
            let (file, mut offsets) = (self.read(self.done_from - 1)?, Vec::new());
            let frames = self.log.digest.segments[self.done_from - 1].frames(&file.bytes, false);
            let payloads = frames.map(|frame| frame.payload).filter(|it| !it.is_empty());
            for payload in payloads.collect::<Vec<_>>().into_iter().rev() {
                let mut counts = false;
                for batch in self.scanner.scan(payload, &file).rchunks(BATCH) {
                    if table.room() < BATCH
                        && !table.grow_within(self.allowance.lasting_table_bytes(table.bytes()))
                    {
                        return Ok(());
                    }
                    table.prefetch(batch.iter().map(|seen| seen.hash));
                    for seen in batch.iter().rev() {
                        if !seen.is_tied_to_next {
                            counts = table.insert(seen.hash, []);
                        }
                        if counts && seen.is_live {
                            offsets.push(seen.offset);
                        }
                    }
                }
            }
            self.finish_file(Some((file, offsets)))?;
        }
        Ok(())
    }

    /// The newest files that are not done, as many as it takes to reach this size.
    fn next_run(&self, least_bytes: u64) -> Range<usize> {
        let (mut start, mut bytes) = (self.done_from, 0);
        while start > 0 && bytes < least_bytes {
            start -= 1;
            bytes += self.log.digest.segments[start].bytes;
        }
        start..self.done_from
    }

    fn mark_forwards(&mut self, files: Range<usize>) -> Result<Marks, Stop> {
        let (mut table, mut bits, mut hashes) = (HashTable::new(), Vec::new(), 0..=u64::MAX);
        loop {
            let numbers = self.follow_hashes(files.clone(), &mut hashes, &mut table)?;
            if bits.is_empty() {
                bits = vec![0u64; numbers.last().map_or(0, |last| last.end).div_ceil(64)];
            }
            table.drain(|bytes| {
                let number = decode_number(bytes);
                bits[number / 64] |= 1 << (number % 64);
            });
            match hashes.end().checked_add(1) {
                Some(next) => hashes = next..=u64::MAX,
                None => return Ok(Marks { bits, numbers }),
            }
        }
    }

    /// Leaves in the table the items of these files that count and have one of these hashes. It
    /// narrows the range until they fit. Returns the numbers of each file's items.
    fn follow_hashes(
        &mut self,
        files: Range<usize>,
        hashes: &mut RangeInclusive<u64>,
        table: &mut HashTable<NUMBER_BYTES>,
    ) -> Result<Vec<Range<usize>>, Stop> {
        let (mut numbers, mut number, mut changes) = (Vec::new(), 0, Vec::new());
        for index in files.start..self.log.digest.segments.len() {
            let (file, first, is_done) = (self.read(index)?, number, index >= files.end);
            for frame in self.log.digest.segments[index].frames(&file.bytes, false) {
                let mut is_tied = false;
                changes.clear();
                for seen in self.scanner.scan(frame.payload, &file) {
                    // The first of several items with one hash stands for them all.
                    if !is_tied && hashes.contains(&seen.hash) {
                        let may_count = !is_done && (seen.is_live || seen.is_tied_to_next);
                        changes.push((seen.hash, may_count.then_some(number)));
                    }
                    (is_tied, number) = (seen.is_tied_to_next, number + usize::from(seen.is_item));
                }
                for batch in changes.chunks(BATCH) {
                    self.make_room(table, hashes);
                    table.prefetch(batch.iter().map(|&(hash, _)| hash));
                    for &(hash, number) in batch.iter().filter(|(hash, _)| hashes.contains(hash)) {
                        match number {
                            Some(number) => _ = table.insert(hash, encode_number(number)),
                            None => table.remove(hash),
                        }
                    }
                }
            }
            if !is_done {
                numbers.push(first..number);
            }
            drop(file);
            self.send(None)?;
        }
        Ok(numbers)
    }

    fn make_room(&self, table: &mut HashTable<NUMBER_BYTES>, hashes: &mut RangeInclusive<u64>) {
        while table.room() < BATCH && !table.grow_within(self.allowance.table_bytes(table.bytes()))
        {
            let (lowest, highest) = (*hashes.start(), *hashes.end());
            *hashes = lowest..=lowest + (highest - lowest) / 4 * 3;
            table.remove_above(*hashes.end());
        }
    }

    fn select_marked(&mut self, files: Range<usize>, marks: &Marks) -> Result<(), Stop> {
        for (index, numbers) in files.zip(&marks.numbers).rev() {
            if self.heap_is_full.load(Relaxed) || !numbers.clone().any(|it| marks.has(it)) {
                self.finish_file(None)?;
                continue;
            }
            let (file, mut offsets, mut number) = (self.read(index)?, Vec::new(), numbers.start);
            for frame in self.log.digest.segments[index].frames(&file.bytes, false) {
                let (mut counts, mut is_tied) = (false, false);
                for (offset, entry) in file.entries(frame.payload) {
                    let Entry::Item { item, is_tied_to_next, .. } = entry else { continue };
                    counts = if is_tied { counts } else { marks.has(number) };
                    if counts && self.scanner.is_live(&item) {
                        offsets.push(offset);
                    }
                    (is_tied, number) = (is_tied_to_next, number + 1);
                }
            }
            offsets.reverse();
            self.finish_file(Some((file, offsets)))?;
        }
        Ok(())
    }

    fn read(&mut self, index: usize) -> Result<File, Stop> {
        if !self.allowance.may_read_ahead() {
            self.send(None)?;
        }
        File::read(self.log, index).map_err(Stop::Failed)
    }

    fn finish_file(&mut self, items: Option<(File, Vec<u32>)>) -> Result<(), Stop> {
        self.done_from -= 1;
        self.done_bytes += self.log.digest.segments[self.done_from].bytes;
        self.send(items)
    }

    fn send(&self, items: Option<(File, Vec<u32>)>) -> Result<(), Stop> {
        let selected = Selected { items, done_bytes: self.done_bytes };
        self.sender.send(selected).map_err(|_| Stop::NobodyListens)
    }
}

impl Scanner<'_> {
    /// The entries of one frame.
    fn scan(&mut self, payload: &[u8], file: &File) -> &[Seen] {
        self.seen.clear();
        for (offset, entry) in file.entries(payload) {
            let seen = match entry {
                Entry::Tombstone { hash } => {
                    Seen { hash, offset, is_item: false, is_live: false, is_tied_to_next: false }
                }
                Entry::Item { key, item, is_tied_to_next, .. } => {
                    self.highest_cas = self.highest_cas.max(item.cas);
                    let (hash, is_live) = (self.store.hash(key), self.is_live(&item));
                    Seen { hash, offset, is_item: true, is_live, is_tied_to_next }
                }
            };
            self.seen.push(seen);
        }
        &self.seen
    }

    fn is_live(&self, item: &Item) -> bool {
        let has_expired = (1..=self.moment.second).contains(&item.expires);
        !(has_expired || self.is_all_flushed || item.cas < self.moment.flush.floor())
    }
}

impl Marks {
    fn has(&self, number: usize) -> bool {
        self.bits.get(number / 64).is_some_and(|word| word >> (number % 64) & 1 == 1)
    }
}

fn encode_number(number: usize) -> [u8; NUMBER_BYTES] {
    debug_assert!(number >> (8 * NUMBER_BYTES) == 0, "no log has that many items");
    let [bytes @ .., _, _] = (number as u64).to_le_bytes();
    bytes
}

fn decode_number([a, b, c, d, e, f]: [u8; NUMBER_BYTES]) -> usize {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) as usize
}
