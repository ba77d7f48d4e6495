//! Users and their passwords.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use ring::digest::{Context, Digest, SHA256};
use subtle::{Choice, ConstantTimeEq};

use crate::{file, sasldb};

/// The server takes no longer login.
const LONGEST_LINE_BYTES: usize = 4096;
/// Each login is compared with all of them.
const MOST_ACCOUNTS: usize = 1000;

/// It has no `Debug`, so that it cannot get into a log.
pub struct Account {
    pub user: Vec<u8>,
    pub password: Vec<u8>,
}

/// It keeps only digests, which all have one length, so a comparison shows nothing by its time.
pub struct Passwords(Vec<Digest>);

impl Passwords {
    /// From lines of `user:password`, or a database of `saslpasswd2`. As in SASL, `user@realm` may
    /// also log in as `user`, if that is the given realm.
    pub fn read(path: &Path, realm: &[u8]) -> Result<Self> {
        Self::parse(&file::read(path)?, realm)
    }

    pub fn parse(bytes: &[u8], realm: &[u8]) -> Result<Self> {
        let accounts =
            if sasldb::is_database(bytes) { sasldb::accounts(bytes)? } else { accounts(bytes)? };
        ensure!(accounts.len() <= MOST_ACCOUNTS, "it has more than {MOST_ACCOUNTS} users");
        let mut digests = Vec::new();
        for Account { user, password } in &accounts {
            let short = user.strip_suffix(realm).and_then(|rest| rest.strip_suffix(b"@"));
            let names = [Some(&user[..]), short].into_iter().flatten();
            digests.extend(names.filter(|it| !it.is_empty()).map(|it| digest(it, password)));
        }
        Ok(Self(digests))
    }

    /// It takes as long for an unknown user as for a wrong password, or a right one.
    pub fn accepts(&self, user: &[u8], password: &[u8]) -> bool {
        let (given, mut is_known) = (digest(user, password), Choice::from(0));
        for known in &self.0 {
            is_known |= known.as_ref().ct_eq(given.as_ref());
        }
        is_known.into()
    }
}

fn digest(user: &[u8], password: &[u8]) -> Digest {
    let mut context = Context::new(&SHA256);
    context.update(&user.len().to_le_bytes());
    context.update(user);
    context.update(password);
    context.finish()
}

/// Lines of `user:password`, of which there must be one. Empty lines and comments are skipped.
pub fn accounts(bytes: &[u8]) -> Result<Vec<Account>> {
    let mut accounts = Vec::new();
    for (number, line) in (1..).zip(file::plain_text(bytes).split(|&byte| byte == b'\n')) {
        if !matches!(line.trim_ascii(), [] | [b'#', ..]) {
            accounts.push(account(line).map_err(|it| it.context(format!("line {number}")))?);
        }
    }
    ensure!(!accounts.is_empty(), "it has no users; write user:password on a line");
    Ok(accounts)
}

fn account(line: &[u8]) -> Result<Account> {
    ensure!(!line.contains(&0), "this is neither text nor a Berkeley DB; save it as UTF-8");
    ensure!(line.len() <= LONGEST_LINE_BYTES, "it has more than {LONGEST_LINE_BYTES} bytes");
    let Some(colon) = line.iter().position(|&byte| byte == b':') else {
        bail!("there is no colon; write user:password");
    };
    let (user, password) = (&line[..colon], &line[colon + 1..]);
    ensure!(!user.is_empty(), "the user has no name; write user:password");
    ensure!(!password.is_empty(), "the password is empty; write user:password");
    // Nobody sees such a space, and to keep it or to drop it would each lock some clients out.
    let is_space = |letter: char| letter.is_whitespace() || matches!(letter, '\u{feff}' | '\x1a');
    let [name, secret] = [user, password].map(String::from_utf8_lossy);
    ensure!(!name.contains(is_space), "the user's name has a space; remove it");
    ensure!(
        secret.trim_matches(is_space) == secret,
        "the password begins or ends with a space; remove it"
    );
    Ok(Account { user: user.into(), password: password.into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "# Users: all\napp:open sesame\n\napp:n\u{e9}w:one\nweb@here:#1";

    #[test]
    fn however_it_was_saved_it_accepts_its_pairs_and_no_others() {
        let windows = format!("\u{feff}{}\r\n", SAMPLE.replace('\n', "\r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let old_mac = SAMPLE.replace('\n', "\r");
        for bytes in [SAMPLE.as_bytes(), windows.as_bytes(), &utf16, old_mac.as_bytes()] {
            let passwords = Passwords::parse(bytes, b"here").unwrap();
            for (user, password, is_right) in [
                ("app", "open sesame", true),
                ("app", "n\u{e9}w:one", true),
                ("web@here", "#1", true),
                ("web", "#1", true),
                ("app", "#1", false),
                ("app", "open sesam", false),
                ("app", "open sesame\0", false),
                ("ap", "popen sesame", false),
                ("App", "open sesame", false),
                ("web@there", "#1", false),
                ("# Users", " all", false),
                ("", "", false),
            ] {
                let is_accepted = passwords.accepts(user.as_bytes(), password.as_bytes());
                assert_eq!(is_accepted, is_right, "{user}:{password}");
            }
        }
    }

    #[test]
    fn a_mistake_comes_with_its_line_but_not_its_text() {
        for (line, advice) in [
            ("app sesame", "no colon"),
            (":sesame", "no name"),
            ("sesame:", "empty"),
            ("app :sesame", "name has a space"),
            ("app: sesame", "begins or ends"),
            ("app:sesame\u{a0}", "begins or ends"),
            ("app:sesame\0", "UTF-8"),
            (&format!("app:{}", "sesame".repeat(700)), "4096 bytes"),
        ] {
            let error = accounts(format!("a:b\r\n\r\n{line}\n").as_bytes()).err().unwrap();
            let error = format!("{error:#}");
            assert!(error.starts_with("line 3: ") && error.contains(advice), "{error}");
            assert!(!error.contains("sesame"), "{error}");
        }
        assert!(accounts(b"# nobody\n").is_err());
    }
}
