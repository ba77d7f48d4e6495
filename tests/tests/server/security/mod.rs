//! TLS and passwords.

mod limits;
mod operating;
mod passwords;
mod tls;

use kv_tests::wire::Wire;

const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated";

fn is_accepted(wire: &mut Wire, token: &str) -> bool {
    let reply = wire.ask(&format!("set auth 0 0 {}\r\n{token}", token.len()));
    assert!(matches!(&*reply, "STORED" | "CLIENT_ERROR authentication failure"), "{reply:?}");
    reply == "STORED"
}

fn logged_in(mut wire: Wire) -> Wire {
    assert!(is_accepted(&mut wire, "app sesame"));
    wire
}
