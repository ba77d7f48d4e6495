//! The binary protocol: finding a request, and carrying it out.

mod items;
mod login;
mod opcode;
mod packet;
mod request;

use kv_store::MAX_KEY_BYTES;
use zerocopy::FromBytes;

pub(crate) use login::{is_sasl, log_in};
pub(crate) use packet::REQUEST;

use crate::exchange::{Exchange, Pause};
use crate::host::{StatsGroup, VERSION};
use crate::lookahead::Group;
use crate::step::Step;
use opcode::Command;
use packet::{Header, Response, Status};
use request::Request;

pub(crate) fn begin(input: &[u8], x: &mut Exchange<'_>) -> Result<Step, Pause> {
    let (header, body) = Header::read_from_prefix(input).map_err(|_| Pause::NeedsInput)?;
    if header.magic != REQUEST {
        return Err(Pause::Close);
    }
    let (extras, body) =
        body.split_at_checked(header.extras_len.into()).ok_or(Pause::NeedsInput)?;
    let (key, rest) =
        body.split_at_checked(header.key_len.get().into()).ok_or(Pause::NeedsInput)?;
    let mut hang_up = |status| {
        Response::failure(status).send(&header, x.out);
        Err(Pause::Close)
    };
    let Some(value_len) = (header.body_len.get() as usize).checked_sub(extras.len() + key.len())
    else {
        return hang_up(Status::Unknown);
    };
    match Command::of(header.opcode) {
        _ if key.len() > MAX_KEY_BYTES => return hang_up(Status::Invalid),
        None => Response::failure(Status::Unknown).send(&header, x.out),
        Some((command, quiet)) if command.fits(extras.len(), key.len(), value_len) => {
            Request { header, quiet, extras, key, value_len, rest }.run(command, x)?;
        }
        Some(_) => return hang_up(Status::Invalid),
    }
    let before_value = input.len() - rest.len();
    if value_len > rest.len() {
        return Ok(Step::skipping(before_value, value_len));
    }
    Ok(Step::done(before_value + value_len))
}

/// Returns how far it has looked.
pub(crate) fn find_keys(input: &[u8], group: &mut Group<'_>) -> usize {
    let mut at = 0;
    while !group.is_full()
        && let Some(Ok((header, body))) = input.get(at..).map(Header::read_from_prefix)
    {
        let key = body.get(header.extras_len.into()..);
        group.add(key.and_then(|it| it.get(..header.key_len.get().into())).unwrap_or_default());
        at += size_of::<Header>() + header.body_len.get() as usize;
    }
    at
}

impl Request<'_> {
    fn run(&self, command: Command, x: &mut Exchange<'_>) -> Result<(), Pause> {
        match command {
            Command::Get { touches, with_key } => self.get(touches, with_key, x)?,
            Command::Touch => self.touch(x)?,
            Command::Store(mode) => self.store(mode, x)?,
            Command::Delete => self.delete(x)?,
            Command::Count(direction) => self.count(direction, x)?,
            Command::Flush if !x.rules.flush => self.fail(Status::Forbidden, x),
            Command::Flush => match x.attempt(x.writer.flush(self.expiry_at(0)))? {
                Ok(()) => self.succeed(0, &[], x),
                Err(error) => self.report(error, x),
            },
            Command::Stat => self.stats(x),
            Command::Version => self.succeed(0, VERSION.as_bytes(), x),
            Command::Noop => self.succeed(0, &[], x),
            Command::Quit => {
                self.succeed(0, &[], x);
                return Err(Pause::Close);
            }
        }
        Ok(())
    }

    fn stats(&self, x: &mut Exchange<'_>) {
        match (self.key, StatsGroup::named(self.key)) {
            (b"reset", _) => x.host.reset_stats(),
            (b"detail on" | b"detail off" | b"detail dump", _) => {}
            (_, None) => return self.fail(Status::NotFound, x),
            (_, Some(group)) => {
                for (name, value) in x.host.stats(group) {
                    let (key, value) = (name.as_bytes(), value.as_bytes());
                    Response { key, value, ..Response::default() }.send(&self.header, x.out);
                }
            }
        }
        self.succeed(0, &[], x);
    }
}
