//! The database that Cyrus SASL's `saslpasswd2` writes on Debian: a hash table of Berkeley DB.
//!
//! We read all its pages, and so need no hashing. A key is a user, a realm and the name of a
//! property, with zero bytes between them. The property `userPassword` is the password itself.

use anyhow::{Context, Result, ensure};

use crate::passwords::Account;

const MAGIC: u32 = 0x0006_1561;
// Offsets in the first page.
const MAGIC_AT: usize = 12;
const PAGE_BYTES_AT: usize = 20;
/// Encryption and checksums, which move the other fields.
const FEATURES_AT: [usize; 2] = [24, 26];
const LAST_PAGE_AT: usize = 32;
// Offsets in any page.
const COUNT_AT: usize = 20;
const KIND_AT: usize = 25;
const OFFSETS_AT: usize = 26;

const HASH_PAGES: [u8; 2] = [2, 13];
/// The first byte of an item that is not on a page of its own.
const INLINE: u8 = 1;
const UNREADABLE: &str = "this Berkeley DB is damaged, or has a password of a kilobyte or more; \
                          write the users into a text file, as user:password";

pub(crate) fn is_database(bytes: &[u8]) -> bool {
    field(bytes, MAGIC_AT).map(u32::from_ne_bytes) == Some(MAGIC)
}

pub(crate) fn accounts(bytes: &[u8]) -> Result<Vec<Account>> {
    let mut accounts = Vec::new();
    for pair in items(bytes).context(UNREADABLE)?.chunks_exact(2) {
        let key: Vec<_> = pair[0].split(|&byte| byte == 0).collect();
        if let [user, realm, b"userPassword"] = key[..]
            && !pair[1].is_empty()
        {
            accounts.push(Account { user: [user, b"@", realm].concat(), password: pair[1].into() });
        }
    }
    ensure!(!accounts.is_empty(), "it has no users; add one with saslpasswd2");
    Ok(accounts)
}

/// Keys and values by turns.
fn items(bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let number = |at| field(bytes, at).map(|it| u32::from_ne_bytes(it) as usize);
    let (page_bytes, pages) = (number(PAGE_BYTES_AT)?, number(LAST_PAGE_AT)? + 1);
    if page_bytes < 512 || FEATURES_AT.iter().any(|&at| bytes[at] != 0) {
        return None;
    }
    let mut items = Vec::new();
    let pages = bytes.get(..pages.checked_mul(page_bytes)?)?.chunks(page_bytes);
    for page in pages.filter(|page| HASH_PAGES.contains(&page[KIND_AT])) {
        let number = |at| field(page, at).map(|it| usize::from(u16::from_ne_bytes(it)));
        // Items fill a page from its end.
        let mut end = page_bytes;
        for index in 0..number(COUNT_AT).filter(|count| count % 2 == 0)? {
            let start = number(OFFSETS_AT + 2 * index)?;
            items.push(page.get(start..end)?.strip_prefix(&[INLINE])?);
            end = start;
        }
    }
    Some(items)
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}
