//! Certificates and private keys, in PEM or DER.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey, SingleCertAndKey};
use webpki::anchor_from_trusted_cert;

use crate::file;

/// A chain of certificates, and the key of the first.
pub struct Identity(pub(crate) Arc<SingleCertAndKey>);

impl Identity {
    /// Without a file of its own, the key is beside the certificates.
    pub fn read(chain_path: &Path, key_path: Option<&Path>) -> Result<Self> {
        let (chain, key_path) = (read_certificates(chain_path)?, key_path.unwrap_or(chain_path));
        let key = file::read(key_path).and_then(|bytes| private_key(&bytes));
        let key = key.with_context(|| format!("cannot use the TLS key in {key_path:?}"))?;
        // rustls's own comparison would refuse a certificate of version 1, which clients may accept.
        let certified = anchor_from_trusted_cert(&chain[0])?.subject_public_key_info;
        ensure!(
            key.public_key().is_some_and(|public| public.ends_with(&certified)),
            "the TLS key in {key_path:?} is not that of the first certificate in {chain_path:?}"
        );
        Ok(Self(Arc::new(CertifiedKey::new(chain, key).into())))
    }
}

/// There is at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = file::read(path).and_then(|bytes| certificates(&bytes));
    read.with_context(|| format!("cannot use the TLS certificates in {path:?}"))
}

fn certificates(bytes: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    let whole = CertificateDer::from(bytes);
    if anchor_from_trusted_cert(&whole).is_ok() {
        return Ok(vec![whole.into_owned()]);
    }
    let text = tidy(bytes)?;
    let all: Vec<_> =
        CertificateDer::pem_slice_iter(&text).collect::<Result<_, _>>().map_err(explain)?;
    ensure!(!all.is_empty(), "it has no line -----BEGIN CERTIFICATE-----");
    for (number, certificate) in (1..).zip(&all) {
        ensure!(anchor_from_trusted_cert(certificate).is_ok(), "certificate {number} is damaged");
    }
    Ok(all)
}

fn private_key(bytes: &[u8]) -> Result<Arc<dyn SigningKey>> {
    let key = match PrivateKeyDer::try_from(bytes) {
        Ok(key) => key,
        Err(_) => {
            let text = tidy(bytes)?;
            let has = |mark: &[u8]| text.windows(mark.len()).any(|part| part == mark);
            if has(b"BEGIN ENCRYPTED") || has(b"4,ENCRYPTED") {
                bail!("it is encrypted; write it without a passphrase, with openssl pkey");
            }
            PrivateKeyDer::from_pem_slice(&text).map_err(explain)?
        }
    };
    any_supported_type(&key).ok().context(
        "it is damaged, or is none of RSA with 2048 to 4096 bits, ECDSA with P-256 or P-384, and \
         Ed25519",
    )
}

/// Takes away the indentation that pasting adds. A section that the parser would pass over, because
/// its first line is damaged or cut short, is an error.
fn tidy(bytes: &[u8]) -> Result<Vec<u8>> {
    // Joining files leaves their byte order marks inside, and may leave out a line's end.
    let text = String::from_utf8_lossy(&file::plain_text(bytes))
        .replace('\u{feff}', "")
        .replace("----------BEGIN", "-----\n-----BEGIN");
    let lines: Vec<_> = text.lines().map(str::trim).collect();
    let count = |mark| lines.iter().filter(|line| line.starts_with(mark)).count();
    let is_cut =
        lines.last().is_some_and(|last| !last.is_empty() && "-----BEGIN".starts_with(last));
    ensure!(
        count("-----BEGIN") == count("-----END") && !is_cut,
        "it is cut short or damaged: its BEGIN and END lines do not pair up"
    );
    Ok((lines.join("\n") + "\n").into())
}

/// The parser's own messages quote the file.
fn explain(error: pem::Error) -> anyhow::Error {
    anyhow!(match error {
        pem::Error::NoItemsFound => "it has no line -----BEGIN PRIVATE KEY-----",
        pem::Error::Base64Decode(_) => "it is damaged: a section is not base64",
        _ => "it is cut short or damaged: a BEGIN or END line is wrong",
    })
}
