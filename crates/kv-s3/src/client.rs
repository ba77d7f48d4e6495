//! The four requests that we make of S3, with their timeouts and retries.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rusty_s3::actions::ListObjectsV2;
use rusty_s3::{Bucket, Credentials, S3Action};
use ureq::http::{Response, StatusCode};
use ureq::tls::TlsConfig;
use ureq::{Agent, Body};

use crate::failure::Failure;
use crate::{Access, AccessError, Address, Timing};

const ATTEMPTS: u32 = 4;
/// A request that keeps making progress may take this many times as long as a stalled one.
const STALLS_PER_REQUEST: u32 = 12;
/// As long as S3 lets clocks differ.
const SIGNATURE_LIFE: Duration = Duration::from_secs(900);
const MAX_ANSWER_BYTES: u64 = 64 << 20;
/// A larger upload asks first. Otherwise a refusal would show only as a broken connection.
const ASK_FIRST_BYTES: usize = 1 << 20;

pub(crate) struct Object {
    pub bytes: Vec<u8>,
    /// The ETag.
    pub tag: String,
}

#[derive(Clone, Copy)]
pub(crate) enum Condition<'a> {
    Absent,
    HasTag(&'a str),
}

pub(crate) enum Outcome {
    Written {
        tag: String,
    },
    /// Also if an earlier attempt of the same write had succeeded, and its answer was lost.
    Unmet,
    Unsupported,
}

/// Names are relative to the prefix.
#[derive(Clone)]
pub(crate) struct Client {
    agent: Agent,
    bucket: Bucket,
    credentials: Credentials,
    prefix: String,
    pub timing: Timing,
}

impl Client {
    pub fn new(address: &Address, access: &Access, timing: Timing) -> Result<Self, AccessError> {
        // It lacks post-quantum key exchange, but builds much faster than AWS-LC, which has it.
        #[allow(deprecated)]
        let provider = rustls::crypto::ring::default_provider();
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(provider))
            .root_certs(access.roots.clone());
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .user_agent(concat!("libkv/", env!("CARGO_PKG_VERSION")))
            .http_status_as_error(false)
            // A signed URL goes to the endpoint, and to nobody else.
            .proxy(None)
            .max_redirects(0)
            .timeout_resolve(Some(timing.stall))
            .timeout_connect(Some(timing.stall))
            .timeout_per_read(Some(timing.stall))
            .timeout_per_write(Some(timing.stall))
            .timeout_global(Some(timing.stall * STALLS_PER_REQUEST));
        Ok(Self {
            agent: config.build().new_agent(),
            bucket: access.bucket(address)?,
            credentials: access.credentials.clone(),
            prefix: address.prefix.clone(),
            timing,
        })
    }

    pub fn get(&self, name: &str) -> io::Result<Option<Object>> {
        let key = self.key(name);
        self.retry(|| {
            let url = self.bucket.get_object(Some(&self.credentials), &key).sign(SIGNATURE_LIFE);
            match self.receive(self.agent.get(url.as_str()).call()?) {
                Err(failure) if failure.is_missing_object() => Ok(None),
                result => result.map(Some),
            }
        })
    }

    pub fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.retry(|| self.upload(name, bytes, None).map(drop))
    }

    pub fn put_if(&self, name: &str, bytes: &[u8], condition: Condition) -> io::Result<Outcome> {
        let header = match condition {
            Condition::Absent => ("if-none-match", "*"),
            Condition::HasTag(tag) => ("if-match", tag),
        };
        self.retry(|| match self.upload(name, bytes, Some(header)) {
            Ok(answer) => Ok(Outcome::Written { tag: answer.tag }),
            Err(it) if it.has_status(StatusCode::PRECONDITION_FAILED) => Ok(Outcome::Unmet),
            Err(it) if it.is_missing_object() => Ok(Outcome::Unmet),
            Err(it) if it.has_status(StatusCode::NOT_IMPLEMENTED) => Ok(Outcome::Unsupported),
            Err(failure) => Err(failure),
        })
    }

    /// Succeeds also if there is no such object.
    pub fn delete(&self, name: &str) -> io::Result<()> {
        let key = self.key(name);
        self.retry(|| {
            let url = self.bucket.delete_object(Some(&self.credentials), &key).sign(SIGNATURE_LIFE);
            match self.receive(self.agent.delete(url.as_str()).call()?) {
                Err(failure) if failure.is_missing_object() => Ok(()),
                result => result.map(drop),
            }
        })
    }

    /// Each object's name and length. Longer prefixes, which may be other backups, are left out.
    pub fn list(&self) -> io::Result<HashMap<String, u64>> {
        let (mut objects, mut tokens) = (HashMap::new(), HashSet::new());
        let mut token = None::<String>;
        loop {
            let mut action = self.bucket.list_objects_v2(Some(&self.credentials));
            action.with_prefix(self.prefix.as_str());
            action.with_delimiter("/");
            if let Some(token) = token {
                action.with_continuation_token(token);
            }
            let page = self.retry(|| {
                let url = action.sign(SIGNATURE_LIFE);
                let answer = self.receive(self.agent.get(url.as_str()).call()?)?;
                ListObjectsV2::parse_response(&String::from_utf8_lossy(&answer.bytes))
                    .map_err(|_| Failure::Transport("its listing is malformed".into()))
            })?;
            objects.extend(page.contents.into_iter().filter_map(|object| {
                Some((object.key.strip_prefix(&self.prefix)?.to_owned(), object.size?))
            }));
            // Only the token tells the end. A page before it may be short, or empty.
            let Some(next) = page.next_continuation_token else { return Ok(objects) };
            if !tokens.insert(next.clone()) {
                return Err(io::Error::other("the server's listing goes round in a circle"));
            }
            token = Some(next);
        }
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    fn upload(
        &self,
        name: &str,
        bytes: &[u8],
        condition: Option<(&str, &str)>,
    ) -> Result<Object, Failure> {
        let key = self.key(name);
        let mut action = self.bucket.put_object(Some(&self.credentials), &key);
        if let Some((header, value)) = condition {
            action.headers_mut().insert(header, value);
        }
        let mut request = self.agent.put(action.sign(SIGNATURE_LIFE).as_str());
        if let Some((header, value)) = condition {
            request = request.header(header, value);
        }
        if bytes.len() > ASK_FIRST_BYTES {
            request = request.header("expect", "100-continue");
        }
        self.receive(request.send(bytes)?)
    }

    fn receive(&self, mut response: Response<Body>) -> Result<Object, Failure> {
        let body = response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_vec();
        let header = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
        if !response.status().is_success() {
            let region = header("x-amz-bucket-region").filter(|&it| it != self.bucket.region());
            return Err(Failure::refused(response.status(), &body.unwrap_or_default(), region));
        }
        Ok(Object { bytes: body?, tag: header("etag").unwrap_or_default().into() })
    }

    /// Backs off exponentially, with full jitter. A server that hangs is tried only twice.
    fn retry<T>(&self, attempt: impl Fn() -> Result<T, Failure>) -> io::Result<T> {
        let (began, mut attempts) = (Instant::now(), 0);
        loop {
            let failure = match attempt() {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            let longest_pause = self.timing.backoff * (1 << attempts);
            attempts += 1;
            let has_time = attempts < ATTEMPTS && began.elapsed() < 2 * self.timing.stall;
            if !has_time || !failure.is_transient() {
                let server = self.bucket.base_url().origin().ascii_serialization();
                return Err(failure.into_error(&server, &self.credentials));
            }
            std::thread::sleep(longest_pause.mul_f64(rand::random()));
        }
    }
}
