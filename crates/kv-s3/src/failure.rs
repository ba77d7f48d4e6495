//! Why a request failed, in words that are safe to log, and whether to try it again.

use std::io::{self, ErrorKind};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rusty_s3::Credentials;
use ureq::http::StatusCode;

const MAX_TEXT_CHARS: usize = 400;
/// What a signed URL escapes.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub(crate) enum Failure {
    /// There was no answer, or none that made sense. The request may have taken effect.
    Transport(String),
    Refused {
        status: StatusCode,
        code: String,
        message: String,
    },
}

impl Failure {
    /// Takes only the code and the message. The rest of an error can quote the signed request.
    pub fn refused(status: StatusCode, body: &[u8], region: Option<&str>) -> Self {
        let body = String::from_utf8_lossy(body);
        let element = |name: &str| {
            let (_, rest) = body.split_once(&format!("<{name}>"))?;
            Some(rest.split_once('<')?.0.to_owned())
        };
        let code = element("Code").or(status.canonical_reason().map(String::from));
        let mut message = element("Message").unwrap_or_default();
        if let Some(region) = region {
            message += &format!(" (the bucket is in {region}; set AWS_REGION)");
        }
        Self::Refused { status, code: code.unwrap_or_default(), message }
    }

    pub fn has_status(&self, wanted: StatusCode) -> bool {
        matches!(self, Self::Refused { status, .. } if *status == wanted)
    }

    /// A bare 404 does not count, since it may be a proxy's.
    pub fn is_missing_object(&self) -> bool {
        matches!(self, Self::Refused { code, .. } if code == "NoSuchKey")
    }

    /// What AWS's SDKs retry, and the 409 with which S3 answers conditional writes that collide.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Transport(_) => true,
            Self::Refused { status, code, .. } => {
                matches!(status.as_u16(), 408 | 409 | 429 | 500 | 502 | 503 | 504)
                    || ["RequestTimeout", "SlowDown"].contains(&code.as_str())
            }
        }
    }

    /// Its kind is never `NotFound`, which would pass for an empty replica.
    pub fn into_error(self, server: &str, credentials: &Credentials) -> io::Error {
        let (kind, text) = match self {
            Self::Transport(cause) => (ErrorKind::Other, format!("gave no answer: {cause}")),
            Self::Refused { status, code, message } => {
                let is_denied = status == StatusCode::FORBIDDEN;
                let kind = if is_denied { ErrorKind::PermissionDenied } else { ErrorKind::Other };
                let text = format!("answered {} {code}: {message}", status.as_u16());
                (kind, text.trim_end_matches([':', ' ', '.']).into())
            }
        };
        io::Error::new(kind, format!("{server} {}", without_secrets(text, credentials)))
    }
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        Self::Transport(match error {
            ureq::Error::Io(cause) => cause.to_string(),
            ureq::Error::Timeout(_) => "timed out".into(),
            // This one quotes the URL.
            ureq::Error::BadUri(_) => "the endpoint is not a usable URL".into(),
            other => other.to_string(),
        })
    }
}

fn without_secrets(mut text: String, credentials: &Credentials) -> String {
    let secrets = [credentials.token(), Some(credentials.secret()), Some(credentials.key())];
    for secret in secrets.into_iter().flatten() {
        let escaped = utf8_percent_encode(secret, ESCAPED).to_string();
        text = text.replace(secret, "[hidden]").replace(&escaped, "[hidden]");
    }
    let is_signed = |word: &str| word.contains('=') && word.to_ascii_lowercase().contains("x-amz-");
    let words = text.split_whitespace().map(|word| if is_signed(word) { "[hidden]" } else { word });
    let line = Vec::from_iter(words).join(" ");
    line.chars().filter(|it| !it.is_control()).take(MAX_TEXT_CHARS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refused(status: u16, code: &str, message: &str) -> Failure {
        let body =
            format!("<Error><Code>{code}</Code><Message>{message}</Message><X>y</X></Error>");
        Failure::refused(StatusCode::from_u16(status).unwrap(), body.as_bytes(), None)
    }

    #[test]
    fn only_passing_faults_are_retried() {
        for (status, code, expected) in [
            (500, "InternalError", true),
            (503, "SlowDown", true),
            (400, "RequestTimeout", true),
            (409, "ConditionalRequestConflict", true),
            (400, "ExpiredToken", false),
            (403, "AccessDenied", false),
            (404, "NoSuchBucket", false),
            (412, "PreconditionFailed", false),
            (501, "NotImplemented", false),
        ] {
            assert_eq!(refused(status, code, "").is_transient(), expected, "{code}");
        }
    }

    #[test]
    fn what_a_server_quotes_of_the_request_is_hidden() {
        let credentials = Credentials::new_with_token("KEY", "se/cret", "to+ken=");
        let message = "KEY with se/cret,\nto%2Bken%3D at /b/k?X-Amz-Signature=0f is wrong.";
        assert_eq!(
            refused(403, "AccessDenied", message).into_error("host", &credentials).to_string(),
            "host answered 403 AccessDenied: [hidden] with [hidden], [hidden] at [hidden] is wrong"
        );
    }
}
