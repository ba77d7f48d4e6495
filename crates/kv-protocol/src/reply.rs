//! Composing replies in text.

pub(crate) trait Reply {
    fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self;

    fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.put(itoa::Buffer::new().format(number))
    }

    fn line(&mut self, bytes: impl AsRef<[u8]>) {
        self.put(bytes).put("\r\n");
    }
}

impl Reply for Vec<u8> {
    fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.extend_from_slice(bytes.as_ref());
        self
    }
}
