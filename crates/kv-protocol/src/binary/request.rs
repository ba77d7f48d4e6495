//! A request whose header and key have arrived, and the replies that any command may give.

use kv_store::{Error, Expiry};

use super::packet::{Header, Response, Status};
use crate::exchange::Exchange;

pub(super) struct Request<'a> {
    pub header: Header,
    pub quiet: bool,
    pub extras: &'a [u8],
    pub key: &'a [u8],
    pub value_len: usize,
    /// The input from the value on, which may not all be there yet.
    pub rest: &'a [u8],
}

impl Request<'_> {
    /// Bytes of the extras, or zeros if the request has none.
    pub fn extra<const N: usize>(&self, at: usize) -> [u8; N] {
        self.extras.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
    }

    pub fn expiry_at(&self, at: usize) -> Expiry {
        Expiry::from_memcached(u32::from_be_bytes(self.extra(at)).into())
    }

    pub fn succeed(&self, cas: u64, value: &[u8], x: &mut Exchange<'_>) {
        if !self.quiet {
            Response { cas: x.token(cas), value, ..Response::default() }.send(&self.header, x.out);
        }
    }

    pub fn fail(&self, status: Status, x: &mut Exchange<'_>) {
        Response::failure(status).send(&self.header, x.out);
    }

    pub fn report(&self, error: Error, x: &mut Exchange<'_>) {
        match error {
            Error::ValueTooLarge { .. } => self.fail(Status::TooLarge, x),
            Error::OutOfMemory => self.fail(Status::OutOfMemory, x),
            _ => Response {
                value: x.explain(error).as_bytes(),
                ..Response::failure(Status::Temporary)
            }
            .send(&self.header, x.out),
        }
    }
}
