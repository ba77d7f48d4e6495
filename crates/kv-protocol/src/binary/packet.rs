//! Packets of the binary protocol.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::reply::Reply;

pub(crate) const REQUEST: u8 = 0x80;
const RESPONSE: u8 = 0x81;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Header {
    pub magic: u8,
    pub opcode: u8,
    pub key_len: U16,
    pub extras_len: u8,
    pub data_type: u8,
    pub status: U16,
    pub body_len: U32,
    pub opaque: [u8; 4],
    pub cas: U64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotNumeric = 0x06,
    Forbidden = 0x20,
    Continue = 0x21,
    Unknown = 0x81,
    OutOfMemory = 0x82,
    Temporary = 0x86,
}

impl Status {
    pub fn message(self) -> &'static str {
        match self {
            Self::NotFound => "Not found",
            Self::Exists => "Data exists for key.",
            Self::TooLarge => "Too large.",
            Self::Invalid => "Invalid arguments",
            Self::NotStored => "Not stored.",
            Self::NotNumeric => "Non-numeric server-side value for incr or decr",
            Self::Forbidden => "Auth failure.",
            Self::Continue => "",
            Self::Unknown => "Unknown command",
            Self::OutOfMemory => "Out of memory allocating item",
            Self::Temporary => "Temporary failure",
        }
    }
}

#[derive(Default)]
pub(super) struct Response<'a> {
    pub status: Option<Status>,
    pub cas: u64,
    pub extras: &'a [u8],
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl Response<'_> {
    pub fn failure(status: Status) -> Self {
        Self { status: Some(status), value: status.message().as_bytes(), ..Self::default() }
    }

    pub fn send(&self, request: &Header, out: &mut Vec<u8>) {
        let body_len = self.extras.len() + self.key.len() + self.value.len();
        debug_assert!(self.key.len() <= u16::MAX.into() && self.extras.len() <= u8::MAX.into());
        let header = Header {
            magic: RESPONSE,
            key_len: (self.key.len() as u16).into(),
            extras_len: self.extras.len() as u8,
            data_type: 0,
            status: self.status.map_or(0, |status| status as u16).into(),
            body_len: (body_len as u32).into(),
            cas: self.cas.into(),
            ..*request
        };
        out.put(header.as_bytes()).put(self.extras).put(self.key).put(self.value);
    }
}
