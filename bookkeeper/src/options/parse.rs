//! Reading the values of flags: addresses, sizes, users and groups.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use kv_store::Geometry;
use nix::unistd::{Group, User};

use crate::size::{self, MIB};

/// A port alone means loopback.
pub fn metrics_address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = text.parse::<u16>().ok().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    on_loopback.or_else(|| text.to_socket_addrs().ok()?.next()).ok_or("write PORT or HOST:PORT")
}

pub fn heap_size(text: &str) -> Result<usize, String> {
    Geometry::new(size::parse(text, MIB)?)
        .map(|geometry| geometry.heap_bytes)
        .map_err(|error| error.to_string())
}

pub fn value_size(text: &str) -> Result<usize, String> {
    let bytes = size::parse(text, 1)?;
    (1 << 10..=1 << 30)
        .contains(&bytes)
        .then_some(bytes)
        .ok_or_else(|| "it must be from 1k to 1g".into())
}

pub fn user_id(text: &str) -> Result<u32, &'static str> {
    let named = User::from_name(text).ok().flatten().map(|user| user.uid.as_raw());
    named.or_else(|| text.parse().ok()).ok_or("there is no such user; give a name or a number")
}

pub fn group_id(text: &str) -> Result<u32, &'static str> {
    let named = Group::from_name(text).ok().flatten().map(|group| group.gid.as_raw());
    named.or_else(|| text.parse().ok()).ok_or("there is no such group; give a name or a number")
}
