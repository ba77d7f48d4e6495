//! One pool's TLS, ready for handshakes.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use kv_credentials::{ClientCertificate, Identity, ServerTls, read_certificates};
use rustls::ServerConfig;

use crate::options::TlsOptions;
use crate::paths::absolute;

pub struct Certificates {
    /// In the order of [`ClientCertificate`]. Without authorities there is only the first.
    configs: Vec<Arc<ServerConfig>>,
    pub read_at: Instant,
}

impl Certificates {
    pub fn read(options: &TlsOptions) -> Result<Self> {
        let [chain, key, authorities] =
            [&options.ssl_chain_cert, &options.ssl_key, &options.ssl_ca_cert]
                .map(|path| path.as_deref().map(absolute));
        let chain = chain.context("-Z needs a certificate for TLS; add -o ssl_chain_cert=FILE")?;
        let tls = ServerTls {
            identity: Identity::read(&chain, key.as_deref())?,
            authorities: authorities.as_deref().map_or(Ok(Vec::new()), read_certificates)?,
            needs_tls13: options.ssl_min_version == 3,
            resumes_sessions: options.ssl_session_cache,
        };
        let mut configs = vec![tls.config(ClientCertificate::NotAsked)?];
        if authorities.is_some() {
            configs.push(tls.config(ClientCertificate::Optional)?);
            configs.push(tls.config(ClientCertificate::Required)?);
        }
        Ok(Self { configs, read_at: Instant::now() })
    }

    pub fn config(&self, client_certificate: ClientCertificate) -> Option<Arc<ServerConfig>> {
        self.configs.get(client_certificate as usize).cloned()
    }
}
