//! How a meta command ends: with a two-letter code, with an error, or not yet.

use kv_store::{Declined, Error};

use crate::errors::server_error;
use crate::exchange::{Exchange, Pause};
use crate::reply::Reply;

/// Why a command ends without its usual reply.
pub(super) enum Failure {
    /// The request is wrong, and this is the line that says so.
    Client(&'static str),
    Store(Error),
    Pause(Pause),
}

impl From<&'static str> for Failure {
    fn from(message: &'static str) -> Self {
        Self::Client(message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

impl From<Pause> for Failure {
    fn from(pause: Pause) -> Self {
        Self::Pause(pause)
    }
}

/// What the store said, unless the command has to end or pause.
pub(super) fn checked<T>(result: Result<T, Error>, x: &Exchange<'_>) -> Result<T, Failure> {
    x.attempt(result)?.map_err(Failure::Store)
}

/// Errors are sent even in quiet mode.
pub(super) fn conclude(result: Result<(), Failure>, x: &mut Exchange<'_>) -> Result<(), Pause> {
    match result {
        Ok(()) => {}
        Err(Failure::Client(message)) => x.out.line(message),
        Err(Failure::Store(error)) => {
            let message = server_error(error, x);
            x.out.line(message);
        }
        Err(Failure::Pause(pause)) => return Err(pause),
    }
    Ok(())
}

pub(super) fn code<T>(outcome: &Result<T, Declined>) -> &'static str {
    match outcome {
        Ok(_) => "HD",
        Err(Declined::NotFound) => "NF",
        Err(Declined::Changed) => "EX",
        Err(Declined::NotStored | Declined::NotNumeric) => "NS",
    }
}
