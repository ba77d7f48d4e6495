//! Items and bytes by key prefix, in bounded memory.
//!
//! With too many prefixes to keep, a first scan picks the large ones by the method of Misra and
//! Gries, and a second counts those. So a figure that is shown is never an estimate.

use std::collections::HashMap;

use anyhow::Result;

/// A prefix is sure to be kept if it has more than one part in this many of all bytes.
pub const KEPT: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub items: u64,
    /// Of keys and values.
    pub bytes: u64,
}

impl Size {
    fn add(&mut self, bytes: u64) {
        *self = Self { items: self.items + 1, bytes: self.bytes + bytes };
    }
}

pub struct Prefixes {
    /// Those with the most bytes first. The empty one stands for the keys that have no delimiter.
    pub largest: Vec<(Vec<u8>, Size)>,
    pub total: Size,
    /// False if there were too many, so that a small one may be missing from `largest`.
    pub is_complete: bool,
}

impl Prefixes {
    /// All that `largest` leaves out.
    pub fn others(&self) -> Size {
        self.largest.iter().fold(self.total, |rest, (_, size)| Size {
            items: rest.items - size.items,
            bytes: rest.bytes - size.bytes,
        })
    }
}

/// The key up to its `depth`th delimiter, or its last if it has fewer.
pub fn prefix_of<'k>(key: &'k [u8], delimiters: &[u8], depth: usize) -> &'k [u8] {
    let ends = (1..=key.len()).filter(|end| delimiters.contains(&key[end - 1]));
    &key[..ends.take(depth).last().unwrap_or(0)]
}

/// `scan` must give its argument the prefix and the bytes of every item.
pub fn count(
    shown: usize,
    mut scan: impl FnMut(&mut dyn FnMut(&[u8], u64)) -> Result<()>,
) -> Result<Prefixes> {
    let (mut sizes, mut total) = (HashMap::<Vec<u8>, Size>::new(), Size::default());
    let mut is_complete = true;
    scan(&mut |prefix, bytes| {
        total.add(bytes);
        if let Some(size) = sizes.get_mut(prefix) {
            return size.add(bytes);
        }
        if sizes.len() == 2 * KEPT {
            drop_small(&mut sizes);
            is_complete = false;
        }
        sizes.insert(prefix.to_vec(), Size { items: 1, bytes });
    })?;
    if !is_complete {
        total = Size::default();
        sizes.values_mut().for_each(|size| *size = Size::default());
        scan(&mut |prefix, bytes| {
            total.add(bytes);
            sizes.get_mut(prefix).into_iter().for_each(|size| size.add(bytes));
        })?;
    }
    let mut largest: Vec<_> = sizes.into_iter().filter(|(_, size)| size.items > 0).collect();
    largest.sort_by(|a, b| b.1.bytes.cmp(&a.1.bytes).then_with(|| a.0.cmp(&b.0)));
    largest.truncate(shown);
    Ok(Prefixes { largest, total, is_complete })
}

/// Takes the median from every prefix, which leaves at most half of them.
fn drop_small(sizes: &mut HashMap<Vec<u8>, Size>) {
    let mut bytes: Vec<_> = sizes.values().map(|size| size.bytes).collect();
    let median = *bytes.select_nth_unstable(KEPT).1;
    sizes.retain(|_, size| {
        size.bytes = size.bytes.saturating_sub(median);
        size.bytes > 0
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_ends_with_a_delimiter() {
        for (key, depth, prefix) in [
            ("a:b/c", 1, "a:"),
            ("a:b/c", 2, "a:b/"),
            ("a:b", 9, "a:"),
            ("ab", 1, ""),
            (":", 1, ":"),
        ] {
            assert_eq!(prefix_of(key.as_bytes(), b":/", depth), prefix.as_bytes());
        }
    }

    #[test]
    fn a_large_prefix_is_counted_exactly_among_too_many_small_ones() {
        let prefixes = count(usize::MAX, |visit| {
            for number in 0..50_000_u32 {
                visit(&number.to_le_bytes(), 100);
                // Each of its items is smaller than the others, and it comes late.
                if number >= 20_000 && number % 100 == 0 {
                    visit(b"large", 10);
                }
            }
            Ok(())
        })
        .unwrap();
        assert_eq!(prefixes.largest[0], (b"large".to_vec(), Size { items: 300, bytes: 3000 }));
        assert_eq!(prefixes.total, Size { items: 50_300, bytes: 5_003_000 });
        assert!(!prefixes.is_complete && prefixes.largest.len() <= 2 * KEPT);
    }
}
