//! Naming a replica's place.

use std::path::Path;

/// Whether this is meant as an S3 URL, even a faulty one, and not as a folder.
pub fn is_s3_url(location: &Path) -> bool {
    let start = location.as_os_str().as_encoded_bytes().get(..4);
    start.is_some_and(|start| start.eq_ignore_ascii_case(b"s3:/"))
}

/// For a command that the user may paste into a shell.
pub fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    if text.chars().all(|it| it.is_ascii_alphanumeric() || "/._-:+=".contains(it)) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''").replace(char::is_control, "?"))
}
