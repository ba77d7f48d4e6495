//! Values that last as long as the process, each kept once.

use once_cell::race::OnceBox;

/// A list that only grows. It takes no lock, because a forked child could inherit one.
pub struct Kept<T>(OnceBox<(T, Kept<T>)>);

impl<T> Kept<T> {
    pub const fn new() -> Self {
        Self(OnceBox::new())
    }

    pub fn find(&self, is_wanted: impl Fn(&T) -> bool) -> Option<&T> {
        let links = std::iter::successors(self.0.get(), |(_, rest)| rest.0.get());
        links.map(|(value, _)| value).find(|value| is_wanted(value))
    }

    /// Drops `value` if one like it is kept already, and returns the one that is kept.
    pub fn keep(&self, value: T, is_like_it: impl Fn(&T) -> bool) -> &T {
        let (mut list, mut link) = (self, Box::new((value, Self::new())));
        loop {
            let outcome = list.0.set(link);
            let (kept, rest) = list.0.get().expect("we or another thread have set it");
            match outcome {
                Err(refused) if !is_like_it(kept) => (list, link) = (rest, refused),
                _ => return kept,
            }
        }
    }
}
