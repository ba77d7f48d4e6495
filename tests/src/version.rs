//! Today's programs, and those of the released commit.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    Released,
    Current,
}

/// `KV_TEST_RELEASED` names a source folder that is built already.
static RELEASED: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| std::env::var_os("KV_TEST_RELEASED").map(PathBuf::from).or_else(build));

/// `None` if git lacks the released commit.
fn build() -> Option<PathBuf> {
    const NO_HISTORY: i32 = 3;
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/released/build"));
    let output = script.stderr(Stdio::inherit()).output().expect("the script runs");
    if output.status.code() == Some(NO_HISTORY) {
        return None;
    }
    assert!(output.status.success(), "the released commit does not build");
    Some(String::from_utf8(output.stdout).expect("it prints a path").trim().into())
}

impl Version {
    pub const BOTH: [Self; 2] = [Self::Released, Self::Current];

    /// The released commit's source, built, unless git lacks it.
    pub fn released_source() -> Option<&'static Path> {
        RELEASED.as_deref()
    }

    pub fn program(self, name: &str) -> PathBuf {
        match self {
            Self::Current => crate::program(name),
            Self::Released => {
                let source = Self::released_source().expect("the test has said needs_released!");
                source.join("target/debug").join(name)
            }
        }
    }
}

/// The released source. Without it, this ends the calling test, loudly.
#[macro_export]
macro_rules! needs_released {
    () => {
        match $crate::Version::released_source() {
            Some(source) => source,
            None => return $crate::skip("git lacks the released commit; clone the whole history"),
        }
    };
}
