//! A prefix of one test's own, with a proxy in front of it.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use kv_backup::Folder;
use kv_s3::{Access, Address, ReadOnlyS3Folder, S3Folder, Timing};
use kv_tests::PATIENCE;

use crate::proxy::Proxy;
use crate::server::{BUCKET, Endpoint, KEY, SECRET};

/// A holder that sends only what the test asks for, and whom no successor waits for.
pub const SILENT: Timing = Timing {
    stall: PATIENCE,
    backoff: Duration::ZERO,
    renewal: Duration::from_secs(3600),
    takeover: Duration::ZERO,
    listing: Duration::from_secs(3600),
};

pub struct Prefix {
    pub server: Endpoint,
    pub proxy: Proxy,
    pub name: String,
}

impl Prefix {
    pub fn on(server: Endpoint) -> Self {
        let name = format!("tests/{:x}", rand::random::<u64>());
        Self { proxy: Proxy::to(server.port), server, name }
    }

    pub fn url(&self) -> String {
        format!("s3://{BUCKET}/{}", self.name)
    }

    pub fn address(&self) -> Address {
        Address::parse(self.url().as_ref()).unwrap()
    }

    /// Goes through the proxy, and is not open yet.
    pub fn folder(&self, timing: Timing) -> S3Folder {
        S3Folder::new(&self.address(), &access(&variables(self.proxy.port)), timing).unwrap()
    }

    /// Goes through the proxy.
    #[track_caller]
    pub fn opened(&self) -> S3Folder {
        let mut folder = self.folder(SILENT);
        folder.open().unwrap();
        folder
    }

    /// Goes straight to the server, and is not open yet.
    pub fn direct(&self, timing: Timing) -> S3Folder {
        S3Folder::new(&self.address(), &access(&variables(self.server.port)), timing).unwrap()
    }

    /// Goes straight to the server, and takes the prefix from a silent holder.
    #[track_caller]
    pub fn successor(&self) -> S3Folder {
        let mut folder = self.direct(SILENT);
        folder.open().unwrap();
        folder
    }

    pub fn reader(&self) -> ReadOnlyS3Folder {
        ReadOnlyS3Folder::new(&self.address(), &access(&variables(self.server.port)), SILENT)
            .unwrap()
    }

    pub fn objects(&self) -> Vec<String> {
        let start = format!("{}/", self.name);
        let path = format!("?list-type=2&prefix={start}");
        let listing = String::from_utf8(self.server.ask("GET", &path, b"").unwrap().1).unwrap();
        let keys = listing.split("<Key>").skip(1).map(|rest| rest.split_once('<').unwrap().0);
        keys.map(|key| key.strip_prefix(&start).unwrap().into()).collect()
    }

    pub fn parts_of(&self, file: &str) -> Vec<String> {
        self.objects().into_iter().filter(|name| name.starts_with(&format!("{file}."))).collect()
    }

    #[track_caller]
    pub fn ask(&self, method: &str, object: &str, body: &[u8]) -> Vec<u8> {
        let path = format!("/{}/{object}", self.name);
        let (status, body) = self.server.ask(method, &path, body).unwrap();
        assert!((200..300).contains(&status), "{method} {object}: {status}");
        body
    }
}

pub type Variables = BTreeMap<&'static str, String>;

pub fn variables(port: u16) -> Variables {
    Variables::from([
        ("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{port}")),
        ("AWS_ACCESS_KEY_ID", KEY.into()),
        ("AWS_SECRET_ACCESS_KEY", SECRET.into()),
    ])
}

pub fn access(variables: &Variables) -> Access {
    Access::from_variables(|name| variables.get(name).cloned()).unwrap()
}

pub type Contents = BTreeMap<String, Vec<u8>>;

#[track_caller]
pub fn contents(folder: &dyn Folder) -> Contents {
    let mut contents = Contents::new();
    for (name, len) in folder.list().unwrap() {
        let bytes = folder.read(&name).unwrap();
        assert_eq!(bytes.len() as u64, len, "{name}");
        contents.insert(name, bytes);
    }
    contents
}

pub fn overwrite(folder: &mut dyn Folder, name: &str, bytes: &[u8]) -> io::Result<()> {
    folder.resize(name, bytes.len() as u64)?;
    folder.write(name, 0, bytes)?;
    folder.sync(name)
}

pub fn append(folder: &mut dyn Folder, name: &str, offset: usize, bytes: &[u8]) -> io::Result<()> {
    folder.write(name, offset as u64, bytes)?;
    folder.sync(name)
}

#[track_caller]
pub fn assert_no_secrets(text: &str) {
    for secret in [KEY, SECRET, "test%2Bsecret", "X-Amz-", "session-token"] {
        assert!(!text.contains(secret), "{secret} is in:\n{text}");
    }
}
