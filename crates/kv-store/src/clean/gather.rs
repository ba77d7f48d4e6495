//! Cleaning with no free segment, which kills and stopped cleaners can leave behind.
//!
//! The room after a segment's last live record can be written again, once its fill mark has been
//! lowered. So we move as much of a segment's tail as fits into the room that we have, and go on in
//! that tail. It is larger than what we used, by the dead records that lay in it. The room grows
//! from step to step, until a whole segment fits and is freed. Each step is safe to die in.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::pass::{Blocked, Pass};
use super::policy::Plan;
use crate::commit::Cleaner;
use crate::log::{Appender, Destination, Extent, SegmentId, State, Stream};
use crate::{Counter, Error, Tier, Writer};

/// How many segments one round reads at most.
const STEPS_PER_ROUND: usize = 64;

impl<'a> Writer<'a> {
    /// Returns how many bytes it moved, or `None` if it could not enlarge its room at all.
    #[inline(never)]
    pub(crate) fn gather_room(
        &self,
        cleaner: &Cleaner<'a>,
        tier: Tier,
    ) -> Result<Option<usize>, Error> {
        let (store, log) = (self.store(), &self.store().log);
        let Ok(mut lane) = self.commit.lock_lane(Destination { tier, stream: Stream::Main }) else {
            return Ok(None);
        };
        let (room, mut moved_bytes, mut steps) = (lane.room(), 0, 0);
        let count = store.geometry.segments_of(tier).len().max(1);
        // Each round goes on where the last one ended.
        let first = store.header.policy_cursor.load(Relaxed) as usize % count;
        let ids = log.ids_of(tier).enumerate();
        for (nth, id) in ids.clone().skip(first).chain(ids.take(first)) {
            if log.free_segments(tier) > 0 || steps >= STEPS_PER_ROUND && lane.room() > room {
                break;
            }
            if self.prepare_to_shorten(id)
                && let Some(mut pass) = self.begin_pass(cleaner, id, Plan::Gather, false)
            {
                store.header.policy_cursor.store(nth as u64 + 1, Relaxed);
                steps += 1;
                pass.lanes[tier as usize] = Some(lane);
                let Some(kept) = pass.shorten(&mut moved_bytes)? else { return Ok(None) };
                lane = kept;
            }
        }
        Ok((lane.room() > room || log.free_segments(tier) > 0).then_some(moved_bytes))
    }

    /// Whether the segment has room worth winning. An open one is sealed for that, if it is idle.
    fn prepare_to_shorten(&self, id: SegmentId) -> bool {
        let (store, log) = (self.store(), &self.store().log);
        let capacity = store.geometry.capacity();
        let is_worthwhile = log.extent(id).is_some_and(|extent| {
            extent.stream != Stream::Index && capacity - log.live_bytes(id, extent) >= capacity / 64
        });
        is_worthwhile
            && match log.segment(id).state() {
                State::Sealed => !store.is_pinned(id),
                State::Open(lane) => {
                    self.commit.try_lane(lane).is_some_and(|lane| lane.seal_early(id))
                }
                _ => false,
            }
    }
}

impl<'p> Pass<'_, 'p> {
    /// Gives the pass's lane back, with more room if the victim could give it that.
    fn shorten(mut self, moved_bytes: &mut usize) -> Result<Option<Appender<'p>>, Error> {
        let (writer, tier) = (self.writer, self.tier as usize);
        let room = self.lanes[tier].as_ref().map_or(0, Appender::room);
        let emptied = match self.extent {
            Some(extent) if extent.stream != Stream::Index => self.empty_tail(extent, room),
            _ => Ok(None),
        };
        let tail = match emptied {
            Err(Blocked::Failed(error)) => return Err(error),
            other => other.unwrap_or(None),
        };
        *moved_bytes += self.moved_bytes;
        self.settle_accounts();
        let Some(mut lane) = self.lanes[tier].take() else { return Ok(None) };
        match tail {
            Some(tail) if tail.start == 0 => {
                let is_freed = writer.commit.free_segment(self.victim);
                writer.counters().add(Counter::SegmentsCleaned, is_freed.into());
            }
            Some(tail) => _ = writer.commit.reuse_tail(self.victim, tail, &mut lane),
            None => {}
        }
        Ok(Some(lane))
    }

    /// Moves the last records out, up to `room` bytes of them, and returns the part of the victim that
    /// they leave unused. `None` if that would not be more than `room`.
    fn empty_tail(&mut self, extent: Extent, room: usize) -> Result<Option<Range<usize>>, Blocked> {
        let (store, id) = (self.writer.store(), self.victim.id);
        let mut scratch = self.writer.retries.batch.try_borrow_mut().map_err(|_| Error::Damaged)?;
        let (mut live, mut cut) = (0, 0);
        if !store.walk_live(id, extent, &mut scratch, |size, _| live += size)? {
            store.log.segment(id).mark_due();
            return Ok(None);
        }
        store.log.raise_dead(id, extent.fill - live);
        store.walk_live(id, extent, &mut scratch, |size, end| {
            if live > room {
                (live, cut) = (live.saturating_sub(size), end);
            }
        })?;
        if cut > 0 && store.geometry.capacity() - cut <= room {
            return Ok(None);
        }
        let (start, cleaner) = (store.log.start_of(id), self.cleaner);
        let damage = store.walk(start + cut..start + extent.fill, &mut scratch, |parsed| {
            self.visit(&cleaner.enter(parsed.address.bucket), parsed)
        })?;
        Ok(damage.is_none().then_some(cut..extent.fill))
    }
}
