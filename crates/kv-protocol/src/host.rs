//! What the protocols need from the server around them.

use std::task::Poll;

/// The version of memcached that we answer as. Clients choose features by it.
pub const VERSION: &str = "1.6.45";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// With the meta commands.
    Text,
    Binary,
}

/// What clients are allowed.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// `None` lets a connection's first byte decide.
    pub protocol: Option<Protocol>,
    pub cas: bool,
    pub flush: bool,
    pub dump: bool,
    pub shutdown: bool,
}

impl Default for Rules {
    fn default() -> Self {
        Self { protocol: None, cas: true, flush: true, dump: true, shutdown: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatsGroup {
    General,
    Settings,
    Items,
    Slabs,
    Sizes,
    Connections,
    /// How a local client finds the heap, and knows that it is this server's.
    Libkv,
}

/// Names and values.
pub type Figures = Vec<(String, String)>;

pub trait Host {
    fn stats(&self, group: StatsGroup) -> Figures;
    fn reset_stats(&self);
    fn set_verbosity(&self, level: u32);
    /// Asked again and again until it is ready.
    fn set_memory_limit(&self, mib: u32) -> Poll<Result<(), String>>;
    fn shut_down(&self);

    /// Asked only by a session that has a [`Login`](crate::Login).
    fn check_password(&self, _user: &[u8], _password: &[u8]) -> bool {
        false
    }

    /// Reads the files for TLS again.
    fn refresh_certificates(&self) -> Result<(), String> {
        Err("TLS is not enabled".into())
    }
}

impl StatsGroup {
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"" => Self::General,
            b"settings" => Self::Settings,
            b"items" => Self::Items,
            b"slabs" => Self::Slabs,
            b"sizes" | b"sizes_enable" | b"sizes_disable" => Self::Sizes,
            b"conns" => Self::Connections,
            b"libkv" => Self::Libkv,
            _ => return None,
        })
    }
}
