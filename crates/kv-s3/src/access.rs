//! Which server to talk to, and as whom. It all comes from AWS's variables, and from nowhere else.

use std::path::Path;

use rusty_s3::{Bucket, Credentials, UrlStyle};
use ureq::tls::{Certificate, RootCerts};
use url::Url;

use crate::Address;

const ENDPOINTS: &[&str] = &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
const REGIONS: &[&str] = &["AWS_REGION", "AWS_DEFAULT_REGION"];

/// It has no `Debug`, so that it cannot be logged.
#[derive(Clone)]
pub struct Access {
    pub(crate) credentials: Credentials,
    pub(crate) roots: RootCerts,
    /// `None` for AWS itself.
    endpoint: Option<Url>,
    region: String,
}

/// None of these repeats a value that may hold a secret.
#[derive(Debug, thiserror::Error)]
pub enum AccessError {
    #[error("a backup in S3 needs {0} in the bookkeeper's environment")]
    Missing(&'static str),
    #[error("{0} must look like https://host or http://host:port, with no credentials in it")]
    Endpoint(&'static str),
    #[error("{0} must look like us-east-1")]
    Region(&'static str),
    #[error("AWS_CA_BUNDLE names {0:?}, from which no certificate can be read: {1}")]
    Bundle(String, String),
    #[error("this system has no root certificates; install ca-certificates, or set AWS_CA_BUNDLE")]
    NoRoots,
}

impl Access {
    pub fn from_environment() -> Result<Self, AccessError> {
        Self::from_variables(|name| std::env::var(name).ok())
    }

    pub fn from_variables(lookup: impl Fn(&str) -> Option<String>) -> Result<Self, AccessError> {
        let get =
            |name: &str| lookup(name).map(|it| it.trim().to_owned()).filter(|it| !it.is_empty());
        let first = |names: &[&'static str]| names.iter().find_map(|&it| Some((it, get(it)?)));
        let needed = |name| get(name).ok_or(AccessError::Missing(name));

        let (key, secret) = (needed("AWS_ACCESS_KEY_ID")?, needed("AWS_SECRET_ACCESS_KEY")?);
        let credentials = match get("AWS_SESSION_TOKEN") {
            Some(token) => Credentials::new_with_token(key, secret, token),
            None => Credentials::new(key, secret),
        };
        let is_plain = |it: char| it.is_ascii_alphanumeric() || "-_".contains(it);
        let region = match first(REGIONS) {
            Some((_, region)) if region.chars().all(is_plain) => region,
            Some((name, _)) => return Err(AccessError::Region(name)),
            None => "us-east-1".into(),
        };
        let endpoint = match first(ENDPOINTS) {
            Some((name, text)) => Some(endpoint(&text).ok_or(AccessError::Endpoint(name))?),
            None => None,
        };
        let uses_tls = endpoint.as_ref().is_none_or(|url| url.scheme() == "https");
        let roots = if uses_tls { roots(get("AWS_CA_BUNDLE"))? } else { Vec::new() };
        Ok(Self { credentials, roots: RootCerts::new_with_certs(&roots), endpoint, region })
    }

    pub(crate) fn bucket(&self, address: &Address) -> Result<Bucket, AccessError> {
        let (name, region) = (address.bucket.clone(), self.region.clone());
        let bad_region = || AccessError::Region(REGIONS[0]);
        let endpoint = match &self.endpoint {
            Some(endpoint) => endpoint.clone(),
            None => {
                let country = if region.starts_with("cn-") { ".cn" } else { "" };
                let url = format!("https://s3.{region}.amazonaws.com{country}");
                url.parse().map_err(|_| bad_region())?
            }
        };
        // AWS's certificates do not cover a name with dots.
        let fits_host = name.chars().all(|it| matches!(it, 'a'..='z' | '0'..='9' | '-'));
        let is_in_host = self.endpoint.is_none() && fits_host;
        let style = if is_in_host { UrlStyle::VirtualHost } else { UrlStyle::Path };
        Bucket::new(endpoint, style, name, region).map_err(|_| bad_region())
    }
}

fn endpoint(text: &str) -> Option<Url> {
    let url = Url::parse(text).ok().filter(|_| !text.contains(['@', '?', '#']))?;
    Some(url).filter(|url| ["http", "https"].contains(&url.scheme()) && url.has_host())
}

/// A bundle takes the place of the system's roots, as it does in AWS's own tools.
fn roots(bundle: Option<String>) -> Result<Vec<Certificate<'static>>, AccessError> {
    let found = match &bundle {
        Some(path) => rustls_native_certs::load_certs_from_paths(Some(Path::new(path)), None),
        None => rustls_native_certs::load_native_certs(),
    };
    if found.certs.is_empty() {
        let cause = found.errors.first().map_or("it holds none".into(), ToString::to_string);
        return Err(bundle.map_or(AccessError::NoRoots, |path| AccessError::Bundle(path, cause)));
    }
    Ok(found.certs.iter().map(|der| Certificate::from_der(der).to_owned()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn access(variables: &str) -> Result<Access, AccessError> {
        let pairs = || variables.split(' ').filter_map(|pair| pair.split_once('='));
        Access::from_variables(|name| Some(pairs().find(|pair| pair.0 == name)?.1.into()))
    }

    fn base_url(access: &Access, url: &str) -> String {
        access.bucket(&Address::parse(url.as_ref()).unwrap()).unwrap().base_url().to_string()
    }

    const KEYS: &str = "AWS_ACCESS_KEY_ID=id AWS_SECRET_ACCESS_KEY=hidden";

    #[test]
    fn the_most_specific_variable_counts() {
        let all = "AWS_ENDPOINT=http://127.0.0.1:1 AWS_ENDPOINT_URL=http://127.0.0.1:2 \
                   AWS_DEFAULT_REGION=b";
        let found = access(&format!("{KEYS} {all} AWS_ENDPOINT_URL_S3=")).unwrap();
        assert_eq!(base_url(&found, "s3://bucket/x"), "http://127.0.0.1:2/bucket/");
        assert_eq!(found.region, "b");
        let more = "AWS_ENDPOINT_URL_S3=http://127.0.0.1:3/s3 AWS_REGION=a AWS_SESSION_TOKEN=t";
        let found = access(&format!("{KEYS} {all} {more}")).unwrap();
        assert_eq!(base_url(&found, "s3://bucket/x"), "http://127.0.0.1:3/s3/bucket/");
        assert_eq!((&*found.region, found.credentials.token()), ("a", Some("t")));
    }

    #[test]
    fn without_an_endpoint_the_region_names_the_host() {
        let local = access(&format!("{KEYS} AWS_ENDPOINT=http://127.0.0.1:1")).unwrap();
        for (region, url, expected) in [
            ("eu-west-1", "s3://bucket/x", "https://bucket.s3.eu-west-1.amazonaws.com/"),
            ("eu-west-1", "s3://my.bucket", "https://s3.eu-west-1.amazonaws.com/my.bucket/"),
            ("cn-north-1", "s3://bucket", "https://bucket.s3.cn-north-1.amazonaws.com.cn/"),
        ] {
            let access = Access { endpoint: None, region: region.into(), ..local.clone() };
            assert_eq!(base_url(&access, url), expected);
        }
    }

    #[test]
    fn a_faulty_variable_is_named_and_not_shown() {
        let tls = "AWS_ENDPOINT=https://127.0.0.1:1";
        for (variables, expected) in [
            ("AWS_SECRET_ACCESS_KEY=hidden".into(), "needs AWS_ACCESS_KEY_ID"),
            ("AWS_ACCESS_KEY_ID=hidden AWS_SECRET_ACCESS_KEY=".into(), "needs AWS_SECRET_ACCESS"),
            (format!("{KEYS} AWS_ENDPOINT=localhost:9000"), "AWS_ENDPOINT must"),
            (
                format!("{KEYS} AWS_ENDPOINT_URL=http://id:hidden@localhost"),
                "AWS_ENDPOINT_URL must",
            ),
            (format!("{KEYS} AWS_REGION=hidden/"), "AWS_REGION must"),
            (format!("{KEYS} {tls} AWS_CA_BUNDLE=/dev/null"), "it holds none"),
            (format!("{KEYS} {tls} AWS_CA_BUNDLE=/no/such/file"), "No such file"),
        ] {
            let error = access(&variables).err().expect(&variables).to_string();
            assert!(error.contains(expected) && !error.contains("hidden"), "{error}");
        }
    }
}
