//! Reading the values of flags: addresses, sizes, users and groups.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use kv_store::Geometry;
use nix::unistd::{Group, User};

use crate::size::{self, MIB};

/// A port alone means loopback.
pub fn metrics_address(text: &str) -> Result<SocketAddr, &'static str> {
    if let Ok(port) = text.parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let first = text.to_socket_addrs().ok().and_then(|mut found| found.next());
    first.ok_or("write PORT or HOST:PORT")
}

pub fn heap_size(text: &str) -> Result<usize, String> {
    Geometry::new(size::parse(text, MIB)?)
        .map(|geometry| geometry.heap_bytes)
        .map_err(|error| error.to_string())
}

pub fn value_size(text: &str) -> Result<usize, String> {
    let bytes = size::parse(text, 1)?;
    if !(1 << 10..=1 << 30).contains(&bytes) {
        return Err("it must be from 1k to 1g".into());
    }
    Ok(bytes)
}

pub fn user_id(text: &str) -> Result<u32, &'static str> {
    if let Ok(Some(user)) = User::from_name(text) {
        return Ok(user.uid.as_raw());
    }
    text.parse().map_err(|_| "there is no such user; give a name or a number")
}

pub fn group_id(text: &str) -> Result<u32, &'static str> {
    if let Ok(Some(group)) = Group::from_name(text) {
        return Ok(group.gid.as_raw());
    }
    text.parse().map_err(|_| "there is no such group; give a name or a number")
}
