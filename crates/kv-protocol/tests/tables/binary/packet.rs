//! Packets for the tables. They are laid out here anew, so that a mistake in the crate's layout
//! cannot cancel out.

pub const GET: u8 = 0x00;
pub const SET: u8 = 0x01;
pub const ADD: u8 = 0x02;
pub const REPLACE: u8 = 0x03;
pub const DELETE: u8 = 0x04;
pub const INCR: u8 = 0x05;
pub const DECR: u8 = 0x06;
pub const QUIT: u8 = 0x07;
pub const FLUSH: u8 = 0x08;
pub const GETQ: u8 = 0x09;
pub const NOOP: u8 = 0x0a;
pub const VERSION: u8 = 0x0b;
pub const GETK: u8 = 0x0c;
pub const GETKQ: u8 = 0x0d;
pub const APPEND: u8 = 0x0e;
pub const PREPEND: u8 = 0x0f;
pub const STAT: u8 = 0x10;
pub const SETQ: u8 = 0x11;
pub const ADDQ: u8 = 0x12;
pub const REPLACEQ: u8 = 0x13;
pub const DELETEQ: u8 = 0x14;
pub const INCRQ: u8 = 0x15;
pub const DECRQ: u8 = 0x16;
pub const QUITQ: u8 = 0x17;
pub const FLUSHQ: u8 = 0x18;
pub const APPENDQ: u8 = 0x19;
pub const PREPENDQ: u8 = 0x1a;
pub const TOUCH: u8 = 0x1c;
pub const GAT: u8 = 0x1d;
pub const GATQ: u8 = 0x1e;
pub const GATK: u8 = 0x23;
pub const GATKQ: u8 = 0x24;

/// A status, and the message that goes with it.
pub type Failure = (u16, &'static str);

pub const NOT_FOUND: Failure = (0x01, "Not found");
pub const EXISTS: Failure = (0x02, "Data exists for key.");
pub const TOO_LARGE: Failure = (0x03, "Too large.");
pub const INVALID: Failure = (0x04, "Invalid arguments");
pub const NOT_STORED: Failure = (0x05, "Not stored.");
pub const NOT_NUMERIC: Failure = (0x06, "Non-numeric server-side value for incr or decr");
pub const FORBIDDEN: Failure = (0x20, "Auth failure.");
pub const UNKNOWN: Failure = (0x81, "Unknown command");

const HEADER_BYTES: usize = 24;

/// Its parts must be added in their order: extras, key, value.
pub struct Packet(Vec<u8>);

pub fn request(opcode: u8) -> Packet {
    Packet::new(0x80, opcode)
}

pub fn response(opcode: u8) -> Packet {
    Packet::new(0x81, opcode)
}

pub fn failure(opcode: u8, (status, message): Failure) -> Packet {
    response(opcode).with(6, &status.to_be_bytes()).value(message)
}

/// A request to store, with no flags and no expiry.
pub fn store(opcode: u8, key: &str, value: &str) -> Packet {
    request(opcode).extra32(0).extra32(0).key(key).value(value)
}

impl Packet {
    fn new(magic: u8, opcode: u8) -> Self {
        // The opaque field must come back in every response.
        Self(vec![0; HEADER_BYTES]).with(0, &[magic, opcode]).with(12, b"opaq")
    }

    pub fn cas(self, token: u64) -> Self {
        self.with(16, &token.to_be_bytes())
    }

    pub fn extra32(self, number: u32) -> Self {
        self.extra(&number.to_be_bytes())
    }

    pub fn extra64(self, number: u64) -> Self {
        self.extra(&number.to_be_bytes())
    }

    pub fn key(self, key: &str) -> Self {
        self.with(2, &(key.len() as u16).to_be_bytes()).value(key)
    }

    pub fn value(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.0.extend(bytes.as_ref());
        let body_len = (self.0.len() - HEADER_BYTES) as u32;
        self.with(8, &body_len.to_be_bytes())
    }

    /// Overwrites part of the header.
    pub fn with(mut self, at: usize, bytes: &[u8]) -> Self {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
        self
    }

    /// This packet, and what follows it on the connection.
    pub fn then(self, next: impl AsRef<[u8]>) -> Vec<u8> {
        [&self.0, next.as_ref()].concat()
    }

    pub fn bytes(self) -> Vec<u8> {
        self.0
    }

    fn extra(mut self, bytes: &[u8]) -> Self {
        self.0[4] += bytes.len() as u8;
        self.value(bytes)
    }
}

impl AsRef<[u8]> for Packet {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
