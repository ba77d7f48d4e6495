//! Backups in S3, against a real server on loopback: SeaweedFS.

/// A new prefix on the server that the tests share. Ends the calling test, loudly, without one.
macro_rules! new_prefix {
    () => {
        match crate::server::Server::shared() {
            Some(server) => crate::prefix::Prefix::on(server),
            None => return,
        }
    };
}

mod daemon;
mod files;
mod holding;
mod prefix;
mod proxy;
mod requests;
mod server;
