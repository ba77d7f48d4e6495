//! Keys and values as text that is safe to print, and the way back.

use anyhow::{Context, Result, bail};

/// Printable text stays as it is. Everything else, and the backslash, is escaped.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if matches!(character, '"' | '\'') || character.escape_debug().len() == 1 {
                text.push(character);
            } else {
                text.extend(character.to_string().as_bytes().escape_ascii().map(char::from));
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

pub fn unescape(text: &[u8]) -> Result<Vec<u8>> {
    const RULE: &str = r"in an escaped key, a backslash begins \\, \n, \r, \t or \xHH";
    let (mut bytes, mut rest) = (Vec::new(), text.iter().copied());
    while let Some(byte) = rest.next() {
        if byte != b'\\' {
            bytes.push(byte);
            continue;
        }
        bytes.push(match rest.next() {
            Some(b'\\') => b'\\',
            Some(b'n') => b'\n',
            Some(b'r') => b'\r',
            Some(b't') => b'\t',
            Some(b'x') => {
                let mut digit = || rest.next().and_then(|it| char::from(it).to_digit(16));
                (digit().context(RULE)? * 16 + digit().context(RULE)?) as u8
            }
            _ => bail!(RULE),
        });
    }
    Ok(bytes)
}

/// The other key that would be printed as exactly this text, if there is one.
pub fn printed_as(text: &[u8]) -> Option<Vec<u8>> {
    unescape(text).ok().filter(|key| key != text && escape(key).as_bytes() == text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_a_terminal_obeys_gets_through() {
        assert_eq!(escape("it's \"größer\"".as_bytes()), "it's \"größer\"");
        assert_eq!(escape(b"\x1b[2J\r\n\t\\\xff"), r"\x1b[2J\r\n\t\\\xff");
        assert_eq!(escape("\u{9b}\u{202e}".as_bytes()), r"\xc2\x9b\xe2\x80\xae");
    }

    #[test]
    fn every_pair_of_bytes_comes_back() {
        for pair in (0..=u16::MAX).map(u16::to_be_bytes) {
            assert_eq!(unescape(escape(&pair).as_bytes()).unwrap(), pair);
        }
        for bad in [r"a\", r"\q", r"\x4", r"\x+4"] {
            assert!(unescape(bad.as_bytes()).is_err(), "{bad}");
        }
        assert_eq!(printed_as(br"\x41"), None);
    }
}
