//! Whose certificates are accepted.
//!
//! rustls refuses a peer whose own certificate is marked as an authority's, and that is the kind that
//! `openssl req -x509` makes. Like OpenSSL, we accept one if that very certificate is trusted.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_name;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, SignatureScheme,
};

#[derive(Debug)]
pub(crate) struct Trust<V: ?Sized> {
    pub verifier: Arc<V>,
    pub trusted: Vec<CertificateDer<'static>>,
}

impl<V: ?Sized> Trust<V> {
    /// The verifier checks a certificate's dates before it finds this fault.
    fn excuse(&self, error: Error, certificate: &CertificateDer<'_>) -> Result<(), Error> {
        let Error::InvalidCertificate(CertificateError::Other(OtherError(cause))) = &error else {
            return Err(error);
        };
        match cause.downcast_ref() {
            Some(webpki::Error::CaUsedAsEndEntity) if self.trusted.contains(certificate) => Ok(()),
            Some(webpki::Error::CaUsedAsEndEntity) => Err(CertificateError::UnknownIssuer.into()),
            _ => Err(error),
        }
    }
}

/// The methods that both kinds of verifier have, and that we leave as they are.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.verifier.verify_tls12_signature(message, certificate, signature)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.verifier.verify_tls13_signature(message, certificate, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.verifier.supported_verify_schemes()
        }
    };
}

impl ClientCertVerifier for Trust<dyn ClientCertVerifier> {
    fn client_auth_mandatory(&self) -> bool {
        self.verifier.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.verifier.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verifier.verify_client_cert(certificate, chain, now).or_else(|error| {
            self.excuse(error, certificate)?;
            Ok(ClientCertVerified::assertion())
        })
    }

    verify_signatures!();
}

impl ServerCertVerifier for Trust<dyn ServerCertVerifier> {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verifier.verify_server_cert(certificate, chain, name, ocsp, now).or_else(|error| {
            self.excuse(error, certificate)?;
            verify_server_name(&certificate.try_into()?, name)?;
            Ok(ServerCertVerified::assertion())
        })
    }

    verify_signatures!();
}
