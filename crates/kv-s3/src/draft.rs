//! A file's changes since its last sync, and which of its parts a sync has to replace.

use crate::index::{self, Part};

/// A part of this size is never uploaded again.
pub(crate) const SETTLED_BYTES: u64 = 2 << 20;
/// A part below this size costs less to upload again than to keep apart.
const TINY_BYTES: u64 = 4 << 10;

/// The file is the first `kept` bytes of what was synced, and then `added`.
#[derive(Default)]
pub(crate) struct Draft {
    pub kept: u64,
    pub added: Vec<u8>,
}

impl Draft {
    pub fn len(&self) -> u64 {
        self.kept + self.added.len() as u64
    }

    pub fn resize(&mut self, len: u64) {
        self.kept = self.kept.min(len);
        self.added.resize((len - self.kept) as usize, 0);
    }

    /// Returns false, and does nothing, if synced bytes would have to follow the new ones.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> bool {
        let end = offset + bytes.len() as u64;
        if end < self.kept {
            return false;
        }
        let replaced = offset.saturating_sub(self.kept) as usize..(end - self.kept) as usize;
        self.added.resize(self.added.len().max(replaced.end), 0);
        self.added.splice(replaced, bytes.iter().copied());
        self.kept = self.kept.min(offset);
        true
    }

    /// How many of the synced parts stay. The new part takes in each one before it that is less
    /// than twice its size. So parts halve towards the end of a file, which bounds their number,
    /// and a byte's part grows by half whenever it is uploaded again, which bounds the uploads.
    pub fn parts_to_keep(&self, parts: &[Part]) -> usize {
        let mut count = parts.len();
        while let Some(last) = parts[..count].last() {
            let end = index::length(&parts[..count]);
            let new_bytes = self.len().saturating_sub(end);
            let is_small = last.bytes < (2 * new_bytes).clamp(TINY_BYTES, SETTLED_BYTES);
            if end <= self.kept && (new_bytes == 0 || !is_small) {
                break;
            }
            count -= 1;
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::Id;

    #[test]
    fn appends_leave_few_parts_and_upload_little() {
        for (step, most_uploads) in [(64, 40), (5000, 7), (100_000, 4), (3 << 20, 1)] {
            let (mut parts, mut uploaded) = (Vec::new(), 0);
            while index::length(&parts) < 16 << 20 {
                let draft = Draft { kept: index::length(&parts), added: vec![0; step] };
                parts.truncate(draft.parts_to_keep(&parts));
                let bytes = draft.len() - index::length(&parts);
                parts.push(Part { id: Id::random(), bytes });
                uploaded += bytes;
                assert!(parts.len() <= 18, "{step}: {parts:?}");
            }
            let uploads = uploaded as f64 / index::length(&parts) as f64;
            assert!(uploads <= most_uploads as f64, "{step}: {uploads}");
        }
    }

    #[test]
    fn a_draft_behaves_as_a_file_does() {
        let synced = b"0123456789";
        let show = |it: &Draft| [&synced[..it.kept as usize], &it.added].concat();
        let mut draft = Draft { kept: 10, added: Vec::new() };
        assert!(draft.write(10, b"ab") && draft.write(13, b"c") && !draft.write(2, b"x"));
        assert_eq!(show(&draft), b"0123456789ab\0c");
        assert!(draft.write(8, b"xyz"));
        assert_eq!(show(&draft), b"01234567xyzb\0c");
        draft.resize(3);
        draft.resize(4);
        assert_eq!(show(&draft), b"012\0");
        assert!(draft.write(0, b"whole"));
        assert_eq!((draft.kept, show(&draft)), (0, b"whole".into()));
    }
}
