//! Databases that the real `saslpasswd2` has written.

use std::process::Command;

use kv_credentials::Passwords;

/// Forty users with long passwords, which take several pages. One is then deleted, and one changed.
fn database() -> Vec<u8> {
    let script = "change() { /usr/sbin/saslpasswd2 -p -f \"$PWD/db\" -u here \"$@\"; }
        for n in $(seq 40); do printf %0300d $n | change -c user$n; done
        change -d user7; printf new | change user8; printf far | change -c guest@there";
    let folder = tempfile::tempdir().unwrap();
    let status = Command::new("sh").args(["-ec", script]).current_dir(&folder).status();
    assert!(status.unwrap().success(), "it needs Debian's sasl2-bin");
    std::fs::read(folder.path().join("db")).unwrap()
}

#[test]
fn it_has_the_present_passwords_and_damage_is_no_crash() {
    let mut bytes = database();
    let passwords = Passwords::parse(&bytes, b"here").unwrap();
    for number in 1..=40 {
        let (user, password) = (format!("user{number}"), format!("{number:0300}"));
        let is_accepted = passwords.accepts(user.as_bytes(), password.as_bytes());
        assert_eq!(is_accepted, !matches!(number, 7 | 8), "{user}");
    }
    assert!(passwords.accepts(b"user8@here", b"new") && passwords.accepts(b"guest@there", b"far"));
    assert!(!passwords.accepts(b"guest", b"far"));

    for at in (0..bytes.len()).filter(|at| at % 4096 < 48) {
        assert!(Passwords::parse(&bytes[..at], b"here").is_err());
        bytes[at] ^= 0xff;
        let damaged = Passwords::parse(&bytes, b"here");
        assert!(!damaged.is_ok_and(|it| it.accepts(b"user8", b"")));
        bytes[at] ^= 0xff;
    }
}
