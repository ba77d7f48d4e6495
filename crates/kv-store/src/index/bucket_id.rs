use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BucketId(usize);

impl BucketId {
    #[inline]
    pub(super) fn new(number: usize) -> Self {
        Self(number)
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0
    }
}

impl fmt::Display for BucketId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
