mod admin;
mod arithmetic;
mod delete;
mod dump;
mod expiry;
mod lines;
mod retrieval;
mod storage;

pub const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format\r\n";
pub const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument\r\n";
pub const NOT_NUMERIC: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value\r\n";
pub const TOO_LARGE: &str = "SERVER_ERROR object too large for cache\r\n";
