//! Bytes that a connection has left over, which take no memory once they are used up.

#[derive(Default)]
pub struct Backlog {
    bytes: Vec<u8>,
    start: usize,
}

impl Backlog {
    pub fn rest(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub fn held_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn extend(&mut self, more: &[u8]) {
        if !more.is_empty() {
            self.bytes.drain(..std::mem::take(&mut self.start));
            self.bytes.extend_from_slice(more);
        }
    }

    pub fn consume(&mut self, count: usize) {
        self.start += count;
        if self.start > self.bytes.len() / 2 {
            *self = Self { bytes: self.rest().to_vec(), start: 0 };
        }
    }
}
