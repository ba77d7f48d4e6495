//! What one pool's files held when they were last read, and what follows from that for a client.

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, ensure};
use kv_credentials::{ClientCertificate, Passwords, find_sasl_database};
use kv_protocol::Login;
use nix::unistd::{Uid, geteuid, gethostname};
use rustls::ServerConfig;

use super::certificates::Certificates;
use crate::options::{Encryption, ProtocolChoice, ServerOptions};
use crate::paths::absolute;
use crate::slow_disk;

/// Which files are to be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Files {
    /// Those whose settings have changed.
    New,
    All,
}

/// What a client must do before it is served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Demands {
    /// `None` without TLS.
    pub tls: Option<ClientCertificate>,
    pub password: bool,
}

impl Demands {
    pub fn are_none(self) -> bool {
        self.tls.is_none() && !self.password
    }

    /// Whether a client that has met `met` might not meet these.
    pub fn exceed(self, met: Self) -> bool {
        let needs_certificate = |it: Self| it.tls == Some(ClientCertificate::Required);
        let list = |it: Self| [it.tls.is_some(), needs_certificate(it), it.password];
        list(self).into_iter().zip(list(met)).any(|(is_needed, was_met)| is_needed && !was_met)
    }
}

#[derive(Clone)]
pub struct Credentials {
    options: ServerOptions,
    certificates: Option<Read<Certificates>>,
    passwords: Option<Read<Passwords>>,
}

/// The contents of some files, and the user that we were when we read them.
struct Read<T> {
    contents: Arc<T>,
    user: Uid,
}

impl<T> Read<T> {
    fn new(contents: T) -> Self {
        Self { contents: contents.into(), user: geteuid() }
    }
}

impl<T> Clone for Read<T> {
    fn clone(&self) -> Self {
        Self { contents: self.contents.clone(), user: self.user }
    }
}

impl Credentials {
    pub(super) fn read(
        options: &ServerOptions,
        old: Option<&Self>,
        files: Files,
        notices: &mut Vec<String>,
    ) -> Result<Self> {
        ensure_consistent(options)?;
        let security = &options.security;
        let mut new = Self { options: options.clone(), certificates: None, passwords: None };
        if security.tls.enable_ssl {
            let old = old.filter(|old| old.options.security.tls == security.tls);
            let old = old.and_then(|old| old.certificates.as_ref());
            new.certificates =
                Some(renew(old, files, notices, || Certificates::read(&security.tls))?);
        }
        if security.enable_sasl || security.auth_file.is_some() {
            let old = old.filter(|old| old.options.security.auth_file == security.auth_file);
            let old = old.and_then(|old| old.passwords.as_ref());
            let read = || passwords(security.auth_file.as_deref());
            new.passwords = Some(renew(old, files, notices, read)?);
        }
        Ok(new)
    }

    /// Reads the same files again. The certificates and the passwords each stay as they are if
    /// theirs are bad, which adds to `errors`.
    pub(super) fn reread(&self, notices: &mut Vec<String>, errors: &mut Vec<Error>) -> Self {
        let (security, mut new) = (&self.options.security, self.clone());
        if let Some(old) = &mut new.certificates {
            let fresh =
                renew(Some(&*old), Files::All, notices, || Certificates::read(&security.tls));
            errors.extend(fresh.map(|fresh| *old = fresh).err());
        }
        if let Some(old) = &mut new.passwords {
            let read = || passwords(security.auth_file.as_deref());
            let fresh = renew(Some(&*old), Files::All, notices, read);
            errors.extend(fresh.map(|fresh| *old = fresh).err());
        }
        new
    }

    pub(super) fn with_fresh_certificates(&self) -> Result<Self> {
        ensure!(self.certificates.is_some(), "TLS is not enabled");
        // A worker asks, and its other clients must not hang with a disk.
        let tls = self.options.security.tls.clone();
        let path = tls.ssl_chain_cert.clone().unwrap_or_default();
        let fresh = slow_disk::ask(&path, move |_| Certificates::read(&tls))
            .unwrap_or_else(|| Err(anyhow!("the disk of {path:?} does not answer")))
            .context("the old certificates stay in use")?;
        Ok(Self { certificates: Some(Read::new(fresh)), ..self.clone() })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.certificates.is_none() && self.passwords.is_none()
    }

    pub fn demands(&self, encryption: Encryption) -> Demands {
        let tls = &self.options.security.tls;
        Demands {
            tls: match encryption {
                Encryption::None => None,
                Encryption::AsConfigured => tls.enable_ssl.then(|| tls.client_certificate()),
                Encryption::Basic => Some(ClientCertificate::NotAsked),
                Encryption::Mutual => Some(ClientCertificate::Required),
            },
            password: self.passwords.is_some(),
        }
    }

    pub fn tls_config(&self, client_certificate: ClientCertificate) -> Option<Arc<ServerConfig>> {
        self.certificates.as_ref()?.contents.config(client_certificate)
    }

    pub fn age_of_certificates(&self) -> Option<Duration> {
        Some(self.certificates.as_ref()?.contents.read_at.elapsed())
    }

    pub fn login(&self, may_identify: bool) -> Login {
        let (security, protocol) = (&self.options.security, self.options.protocol);
        Login {
            text: security.auth_file.is_some() && protocol != ProtocolChoice::Binary,
            sasl: security.enable_sasl && protocol != ProtocolChoice::Ascii,
            may_identify,
        }
    }

    pub fn accepts(&self, user: &[u8], password: &[u8]) -> bool {
        self.passwords.as_ref().is_some_and(|it| it.contents.accepts(user, password))
    }
}

/// Settings that ask for security are never left without effect.
fn ensure_consistent(options: &ServerOptions) -> Result<()> {
    let (security, tls) = (&options.security, &options.security.tls);
    let has_listener = |wanted| options.listen.iter().any(|it| Encryption::split(it).0 == wanted);
    let is_mutual = has_listener(Encryption::Mutual);
    ensure!(
        tls.enable_ssl || !(tls.is_configured() || is_mutual || has_listener(Encryption::Basic)),
        "the ssl options, btls: and mtls: are for TLS, which is off; add -Z (enable-ssl)"
    );
    ensure!(
        tls.ssl_ca_cert.is_some() || !(tls.ssl_verify_mode > 0 || is_mutual),
        "ssl_verify_mode and mtls: need those who vouch for clients; add -o ssl_ca_cert=FILE"
    );
    ensure!(
        !security.enable_sasl || options.protocol != ProtocolChoice::Ascii,
        "-S is SASL, for the binary protocol, which -B rules out; remove one"
    );
    ensure!(
        security.auth_file.is_none()
            || security.enable_sasl
            || options.protocol != ProtocolChoice::Binary,
        "-Y is for the text protocol, which -B rules out; add -S for SASL"
    );
    Ok(())
}

/// `old` came from the same files. Those that only root could read must not block every reload.
fn renew<T>(
    old: Option<&Read<T>>,
    files: Files,
    notices: &mut Vec<String>,
    read: impl FnOnce() -> Result<T>,
) -> Result<Read<T>> {
    let Some(old) = old else { return read().map(Read::new) };
    if files == Files::New {
        return Ok(old.clone());
    }
    read().map(Read::new).or_else(|error| {
        let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
        if kind != Some(ErrorKind::PermissionDenied) || old.user == geteuid() {
            return Err(error);
        }
        notices.push(format!(
            "{error:#}. What root read at the start stays in use; restart, or let the user of -u \
             read the file"
        ));
        Ok(old.clone())
    })
}

fn passwords(auth_file: Option<&Path>) -> Result<Passwords> {
    let (path, purpose) = match auth_file {
        Some(path) => (absolute(path), "authentication"),
        None => (find_sasl_database(&absolute(Path::new("")))?, "SASL (-Y names another file)"),
    };
    Passwords::read(&path, gethostname()?.as_bytes())
        .with_context(|| format!("cannot use {path:?} for {purpose}"))
}
