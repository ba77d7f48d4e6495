//! `s3://bucket/prefix`.

use std::fmt;
use std::path::{Path, PathBuf};

/// Leaves room for our names within S3's 1024 bytes for a key.
const MAX_PREFIX_BYTES: usize = 900;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub(crate) bucket: String,
    /// Empty, or ending in a slash.
    pub(crate) prefix: String,
}

/// None of these repeats the URL, which may hold a secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("write an S3 URL as s3://bucket/prefix")]
    Form,
    #[error(
        "an S3 URL takes no credentials, host or options; write s3://bucket/prefix, and set \
         AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL"
    )]
    Extras,
    #[error("the bucket's name in an S3 URL has 3 to 63 letters, digits, dots and hyphens")]
    Bucket,
    #[error(
        "the prefix in an S3 URL has at most {MAX_PREFIX_BYTES} bytes, no control character, and \
         no part that is empty, \".\" or \"..\""
    )]
    Prefix,
}

impl Address {
    pub fn parse(text: &Path) -> Result<Self, AddressError> {
        let rest = text.to_str().and_then(|text| text.strip_prefix("s3://"));
        let rest = rest.ok_or(AddressError::Form)?;
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if bucket.contains(':') || rest.contains(['@', '?', '#']) {
            return Err(AddressError::Extras);
        }
        // Old buckets, and other servers' ones, may have capitals and underscores.
        let is_allowed = |it: char| it.is_ascii_alphanumeric() || ".-_".contains(it);
        if !(3..=63).contains(&bucket.len()) || !bucket.chars().all(is_allowed) {
            return Err(AddressError::Bucket);
        }
        let mut address = Self { bucket: bucket.into(), prefix: String::new() };
        for part in prefix.split_terminator('/') {
            if ["", ".", ".."].contains(&part) || part.contains(char::is_control) {
                return Err(AddressError::Prefix);
            }
            address.prefix.extend([part, "/"]);
        }
        if address.prefix.len() > MAX_PREFIX_BYTES {
            return Err(AddressError::Prefix);
        }
        Ok(address)
    }

    /// The URL in its one spelling, as messages name a replica.
    pub fn to_path(&self) -> PathBuf {
        self.to_string().into()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(format!("s3://{}/{}", self.bucket, self.prefix).trim_end_matches('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::AddressError::{Bucket, Extras, Form, Prefix};
    use super::*;

    #[test]
    fn a_url_has_one_spelling_or_is_refused() {
        let long = format!("s3://bucket/{}", "x".repeat(MAX_PREFIX_BYTES));
        for (text, expected) in [
            ("s3://bucket", Ok("s3://bucket")),
            ("s3://bucket/", Ok("s3://bucket")),
            ("s3://my.bucket/a b/ü+/", Ok("s3://my.bucket/a b/ü+")),
            ("s3:/bucket/prefix", Err(Form)),
            ("S3://bucket/prefix", Err(Form)),
            ("s3://key:secret@bucket/prefix", Err(Extras)),
            ("s3://key:sec/ret@bucket/prefix", Err(Extras)),
            ("s3://localhost:9000/bucket", Err(Extras)),
            ("s3://bucket/prefix?secret=1", Err(Extras)),
            ("s3://", Err(Bucket)),
            ("s3:///prefix", Err(Bucket)),
            ("s3://a bucket/prefix", Err(Bucket)),
            ("s3://bucket//prefix", Err(Prefix)),
            ("s3://bucket/a/../b", Err(Prefix)),
            ("s3://bucket/a\nb", Err(Prefix)),
            (&long, Err(Prefix)),
        ] {
            assert!(kv_backup::is_s3_url(text.as_ref()), "{text}");
            let found = Address::parse(text.as_ref()).map(|address| address.to_string());
            assert_eq!(found, expected.map(String::from), "{text}");
        }
        assert!(!["s3", "./s3://bucket", "/s3"].iter().any(|it| kv_backup::is_s3_url(it.as_ref())));
    }
}
