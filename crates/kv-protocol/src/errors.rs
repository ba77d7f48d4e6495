//! The error replies that several text and meta commands share.

use kv_store::Error;

use crate::exchange::Exchange;

pub(crate) const BAD_CHUNK: &str = "CLIENT_ERROR bad data chunk";
pub(crate) const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
pub(crate) const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
pub(crate) const NOT_NUMERIC: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";

pub(crate) fn server_error(error: Error, x: &Exchange<'_>) -> String {
    format!("SERVER_ERROR {}", x.explain(error))
}
