//! Whether a replica belongs with a heap, or with another replica. `docs/durability.md` has the table.

use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

use kv_store::{Counter, LogMark, Store};

use crate::digest::{Digest, Segment};
use crate::history::{History, Timeline};
use crate::survey::{Shape, Survey};

/// What a heap knows of its backup.
#[derive(Clone, Copy, Debug)]
pub struct HeapSide {
    pub(crate) mark: LogMark,
    seed: u64,
    /// The heap's own id, and that of the heap which it succeeds.
    ids: [u64; 2],
    /// Whether it has not been used since a clean shutdown.
    is_closed: bool,
    items: i64,
}

/// How a replica's log relates to a heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fit {
    /// It is the heap's log, as far as that has got. It may be damaged.
    Current,
    /// It is that log, but somebody has cut its last file short.
    CutShort,
    Older,
    Newer,
    /// The two have a common origin, and have gone different ways.
    Diverged,
    Foreign,
}

impl HeapSide {
    pub fn of(store: &Store) -> Self {
        Self {
            mark: store.log_mark(),
            seed: store.superblock().seed,
            ids: [store.superblock().id, store.backup_link()],
            is_closed: store.is_closed(),
            items: store.total(Counter::Items).cast_signed().max(0),
        }
    }

    /// `None` if the replica has no digest.
    pub(crate) fn fit(&self, survey: &Survey) -> Option<Fit> {
        let (digest, head, mark) = (survey.digest.as_ref()?, survey.head?, self.mark);
        let is_on_our_timeline = self.has_written(survey);
        // libkv 0.1 has written it last, and knows only which heap a log mirrors.
        let is_linked = survey.history.timelines.last().is_none_or(|it| it.id == head.end.salt)
            && self.ids.contains(&digest.heap_id);
        let is_in_last_file = head.end.number == mark.position >> 32;
        let last_change = head.last_change.map_or(0, |it| it.position());
        Some(if digest.seed != self.seed {
            Fit::Foreign
        } else if !is_on_our_timeline && !is_linked {
            self.fit_of_another_timeline(survey, head.end)
        } else if head.end.position() < mark.position {
            match head.shape {
                Shape::Lost if is_in_last_file => Fit::Current,
                Shape::Torn if is_in_last_file => Fit::CutShort,
                _ => Fit::Older,
            }
        } else if last_change > mark.reach
            && (is_on_our_timeline || self.is_closed && mark.position > 0)
        {
            Fit::Newer
        } else {
            Fit::Current
        })
    }

    fn fit_of_another_timeline(&self, survey: &Survey, end: Segment) -> Fit {
        if self.is_continued_by(survey) {
            Fit::Newer
        } else if end.position() < self.mark.position {
            Fit::Older
        } else {
            Fit::Diverged
        }
    }

    /// Whether the log has all that the heap's log ever had.
    pub(crate) fn is_continued_by(&self, survey: &Survey) -> bool {
        let (mark, timelines) = (self.mark, &survey.history.timelines);
        let has_timeline = mark.timeline == 0
            || timelines.iter().any(|it| it.id == mark.timeline && it.end >= mark.position)
            // Its history has been forgotten up to there.
            || timelines.first().is_none_or(|first| first.end > mark.reach)
                && !timelines.iter().any(|it| it.id == mark.timeline);
        has_timeline && survey.head.is_some_and(|head| head.end.position() >= mark.position)
    }

    /// Whether the replica's last segment is one that this heap has written, whatever its digest says.
    pub(crate) fn has_written(&self, survey: &Survey) -> bool {
        let timelines = [self.mark.timeline, self.mark.next_timeline];
        let is_in = |id| id != 0 && survey.head.is_some_and(|head| head.end.belongs_to(id));
        timelines.into_iter().any(is_in)
    }

    pub(crate) fn has_seed_of(&self, survey: &Survey) -> bool {
        survey.digest.as_ref().is_some_and(|digest| digest.seed == self.seed)
    }

    pub(crate) fn describe(&self) -> String {
        let mut text = format!("{} items", self.items);
        match (self.mark.position, self.mark.second) {
            (0, _) => text += ", and has had no backup",
            (position, second) => {
                text += &format!(", and its backup had got to {}", describe_point(position, second))
            }
        }
        text
    }
}

/// Whether the log of this digest and history has all that the replica holds, or has outdated it.
pub(crate) fn continues(digest: &Digest, history: &History, survey: &Survey) -> bool {
    if survey.digest.as_ref().is_some_and(|other| other.seed != digest.seed) {
        return false;
    }
    let Some(last) = survey.head.and_then(|head| head.last_change) else { return true };
    if history.contains(&last) {
        return true;
    }
    let is_shared = |theirs: &Timeline| history.timelines.iter().any(|ours| ours.id == theirs.id);
    let theirs = &survey.history.timelines;
    if theirs.iter().any(|it| last.belongs_to(it.id)) && theirs.iter().any(is_shared) {
        return false;
    }
    // libkv 0.1 kept no history, so only the list of segments can tell. That is so too if it began a
    // segment after the last change, since a history goes back no further than its last segment.
    match digest.segments.iter().position(|listed| listed.number == last.number) {
        Some(index) => {
            let listed = digest.segments[index];
            listed.salt == last.salt
                && (last.bytes <= listed.bytes || index + 1 == digest.segments.len())
        }
        None => {
            digest.segments.first().is_some_and(|first| last.number < first.number)
                && !history.timelines.iter().any(|timeline| last.belongs_to(timeline.id))
                && survey.digest.as_ref().is_some_and(|other| other.generation < digest.generation)
        }
    }
}

impl Fit {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Current | Self::CutShort => "is the heap's own",
            Self::Older => "is older than the heap",
            Self::Newer => "is newer than the heap",
            Self::Diverged => "and the heap have gone different ways",
            Self::Foreign => "is of another pool's heap, or of one that this pool has lost",
        }
    }
}

impl Survey {
    pub fn describe(&self) -> String {
        let (files, bytes) = (self.files.len(), self.files.values().sum::<u64>());
        let mut text = format!("{} in {files} files", bytesize::ByteSize(bytes));
        if let Some(head) = self.head {
            let digest_second = self.digest.as_ref().map_or(0, |it| it.generation / 1_000_000);
            let second = if head.second == 0 { digest_second } else { head.second.into() };
            let _ = write!(text, ", up to {}", describe_point(head.end.position(), second));
        }
        text
    }
}

fn describe_point(position: u64, second: u64) -> String {
    let place = format!("byte {} of file {}", position as u32, position >> 32);
    match u32::try_from(second) {
        Ok(second @ 1..) => {
            let time = UNIX_EPOCH + Duration::from_secs(second.into());
            format!("{} ({place})", humantime::format_rfc3339_seconds(time))
        }
        _ => place,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::segment::HEADER_BYTES;
    use crate::survey::Head;

    /// As libkv 0.1 leaves a log if it is killed just after it has begun a segment.
    fn ending_with_empty_segment(earlier_salt: u64) -> Survey {
        let earlier = Segment { number: 1, salt: earlier_salt, bytes: 1000 };
        let end = Segment { number: 2, salt: 22, bytes: HEADER_BYTES as u64 };
        let (mut history, shape) = (History::default(), Shape::Whole);
        history.end_with(&end);
        Survey {
            location: "replica".into(),
            files: Default::default(),
            is_known: true,
            digest: Some(Digest { segments: vec![earlier, end], ..Digest::default() }),
            fault: None,
            history,
            head: Some(Head { end, last_change: Some(earlier), settled: 0, second: 0, shape }),
        }
    }

    #[test]
    fn a_released_log_with_an_empty_last_segment_continues_itself_and_no_other() {
        let [one, other] = [11, 12].map(ending_with_empty_segment);
        let digest = one.digest.as_ref().unwrap();
        assert!(continues(digest, &one.history, &one));
        assert!(!continues(digest, &one.history, &other));
    }
}
