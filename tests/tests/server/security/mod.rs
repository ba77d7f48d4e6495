//! TLS and passwords.

mod changes;
mod limits;
mod operating;
mod passwords;
mod tls;

use std::fs;

use kv_tests::tls::Secured;
use kv_tests::wire::Wire;

const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated";
const TLS: &str = "enable-ssl = true; ssl-chain-cert = '@/server.crt'; ssl-key = '@/server.key'";

/// Semicolons separate the lines.
fn write_config(server: &Secured, text: &str) {
    let text = server.certificates.fill_in(text).replace("; ", "\n");
    fs::write(server.daemon.path("libkv.toml"), text).unwrap();
}

fn is_accepted(wire: &mut Wire, token: &str) -> bool {
    let reply = wire.ask(&format!("set auth 0 0 {}\r\n{token}", token.len()));
    assert!(matches!(&*reply, "STORED" | "CLIENT_ERROR authentication failure"), "{reply:?}");
    reply == "STORED"
}

fn logged_in(mut wire: Wire) -> Wire {
    assert!(is_accepted(&mut wire, "app sesame"));
    wire
}
