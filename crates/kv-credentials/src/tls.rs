//! rustls's settings, for a server and for a client.

use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{self, kx_group};
use rustls::pki_types::CertificateDer;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{ALL_VERSIONS, ClientConfig, RootCertStore, ServerConfig};

use crate::pem::Identity;
use crate::trust::Trust;

/// What a server asks of its clients, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ClientCertificate {
    NotAsked,
    /// A client may have none, but a bad one is refused.
    Optional,
    Required,
}

pub struct ServerTls {
    pub identity: Identity,
    /// Those who vouch for clients.
    pub authorities: Vec<CertificateDer<'static>>,
    pub needs_tls13: bool,
    pub resumes_sessions: bool,
}

impl ServerTls {
    /// Each has its own key for tickets, so no session is resumed under other rules than its own.
    pub fn config(&self, client_certificate: ClientCertificate) -> Result<Arc<ServerConfig>> {
        let versions = if self.needs_tls13 { &[&TLS13] } else { ALL_VERSIONS };
        let builder =
            ServerConfig::builder_with_provider(provider()).with_protocol_versions(versions)?;
        let builder = if client_certificate == ClientCertificate::NotAsked {
            builder.with_no_client_auth()
        } else {
            let mut verifier =
                WebPkiClientVerifier::builder_with_provider(roots(&self.authorities), provider());
            if client_certificate == ClientCertificate::Optional {
                verifier = verifier.allow_unauthenticated();
            }
            let trust = Trust { verifier: verifier.build()?, trusted: self.authorities.clone() };
            builder.with_client_cert_verifier(Arc::new(trust))
        };
        let mut config = builder.with_cert_resolver(self.identity.0.clone());
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = self.resumes_sessions.into();
        if self.resumes_sessions {
            config.ticketer = ring::Ticketer::new()?;
        }
        Ok(config.into())
    }
}

pub fn client_config(
    authorities: Vec<CertificateDer<'static>>,
    identity: Option<Identity>,
) -> Result<Arc<ClientConfig>> {
    let verifier: Arc<dyn ServerCertVerifier> =
        WebPkiServerVerifier::builder_with_provider(roots(&authorities), provider())
            .build()
            .context("no certificate is trusted")?;
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Trust { verifier, trusted: authorities }));
    let mut config = match identity {
        Some(Identity(identity)) => builder.with_client_cert_resolver(identity),
        None => builder.with_no_client_auth(),
    };
    // A memcached that verifies its clients hands out tickets, and then fails those who use them.
    config.resumption = Resumption::disabled();
    Ok(config.into())
}

/// It lacks post-quantum key exchange, but builds much faster than AWS-LC, which has it.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    // Most clients begin with X25519. Any other first choice costs them a second round trip.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    CryptoProvider { kx_groups, ..ring::default_provider() }.into()
}

fn roots(authorities: &[CertificateDer<'static>]) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities.iter().cloned());
    roots.into()
}
