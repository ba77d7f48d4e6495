//! The binary commands that concern one item.

use kv_store::{Arithmetic, Declined, Direction, Error, Mode, Write};

use super::packet::{Response, Status};
use super::request::Request;
use crate::exchange::{Exchange, Pause};

/// In place of an expiry, this says that a missing counter is not to be created.
const NO_INITIAL: [u8; 4] = [0xff; 4];

fn status_of(declined: Declined) -> Status {
    match declined {
        Declined::NotFound => Status::NotFound,
        Declined::Changed => Status::Exists,
        Declined::NotStored => Status::NotStored,
        Declined::NotNumeric => Status::NotNumeric,
    }
}

impl Request<'_> {
    pub(super) fn get(
        &self,
        touches: bool,
        with_key: bool,
        x: &mut Exchange<'_>,
    ) -> Result<(), Pause> {
        let key = if with_key { self.key } else { &[] };
        let found = x.with_token(self.key, |x| x.get(self.key, touches.then(|| self.expiry_at(0))));
        match x.attempt(found)? {
            Ok(Some((item, cas))) => {
                let (extras, value) = (&item.flags.to_be_bytes(), &x.value[..item.len]);
                Response { status: None, cas, extras, key, value }.send(&self.header, x.out);
            }
            Ok(None) if self.quiet => {}
            Ok(None) if with_key => {
                Response { key, value: &[], ..Response::failure(Status::NotFound) }
                    .send(&self.header, x.out)
            }
            Ok(None) => self.fail(Status::NotFound, x),
            Err(error) => self.report(error, x),
        }
        Ok(())
    }

    pub(super) fn touch(&self, x: &mut Exchange<'_>) -> Result<(), Pause> {
        let found = x.with_token(self.key, |x| x.touch(self.key, self.expiry_at(0)));
        match x.attempt(found)? {
            Ok(Some((item, cas))) => {
                let extras = &item.flags.to_be_bytes();
                Response { cas, extras, ..Response::default() }.send(&self.header, x.out);
            }
            Ok(None) => self.fail(Status::NotFound, x),
            Err(error) => self.report(error, x),
        }
        Ok(())
    }

    pub(super) fn store(&self, mode: Mode, x: &mut Exchange<'_>) -> Result<(), Pause> {
        let flags = u32::from_be_bytes(self.extra(0));
        let mut write = Write { mode, flags, expiry: self.expiry_at(4), ..Write::default() };
        if let Some(error) = x.refuse_oversized(self.key, self.value_len, &write)? {
            self.report(error, x);
            return Ok(());
        }
        write.cas = self.sent_cas();
        if write.cas.is_some() && mode == Mode::Add {
            write.mode = Mode::Set;
        }
        let value = self.rest.get(..self.value_len).ok_or(Pause::NeedsInput)?;
        match (x.set(self.key, value, &write)?, mode) {
            (Ok(Ok(item)), _) => self.succeed(item.cas, &[], x),
            (Ok(Err(Declined::NotStored)), Mode::Add) => self.fail(Status::Exists, x),
            (Ok(Err(Declined::NotStored)), Mode::Replace) => self.fail(Status::NotFound, x),
            (Ok(Err(declined)), _) => self.fail(status_of(declined), x),
            (Err(Error::ValueTooLarge { .. }), _) => self.fail(Status::NotStored, x),
            (Err(error), _) => self.report(error, x),
        }
        Ok(())
    }

    pub(super) fn delete(&self, x: &mut Exchange<'_>) -> Result<(), Pause> {
        match x.attempt(x.writer.delete(self.key, self.cas(x)))? {
            Ok(Ok(())) => self.succeed(0, &[], x),
            Ok(Err(declined)) => self.fail(status_of(declined), x),
            Err(error) => self.report(error, x),
        }
        Ok(())
    }

    pub(super) fn count(&self, direction: Direction, x: &mut Exchange<'_>) -> Result<(), Pause> {
        let [delta, initial] = [0, 8].map(|at| u64::from_be_bytes(self.extra(at)));
        let initial = (self.extra(16) != NO_INITIAL).then(|| (initial, self.expiry_at(16)));
        let arithmetic = Arithmetic { direction, delta, initial, cas: self.cas(x), expiry: None };
        match x.attempt(x.writer.count(self.key, &arithmetic))? {
            Ok(Ok(counted)) => self.succeed(counted.item.cas, &counted.value.to_be_bytes(), x),
            Ok(Err(declined)) => self.fail(status_of(declined), x),
            Err(error) => self.report(error, x),
        }
        Ok(())
    }

    fn sent_cas(&self) -> Option<u64> {
        Some(self.header.cas.get()).filter(|&token| token != 0)
    }

    fn cas(&self, x: &Exchange<'_>) -> Option<u64> {
        self.sent_cas().map(|sent| x.token_in_heap(self.key, sent))
    }
}
