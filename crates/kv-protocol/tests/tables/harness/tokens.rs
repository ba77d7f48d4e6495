//! The marks that stand for cas tokens in a row.

/// `{new}` and `{cas}` as the eight bytes of a binary header.
pub const NEW: u64 = u64::from_be_bytes(*b"{new:64}");
pub const CAS: u64 = u64::from_be_bytes(*b"{cas:64}");

#[derive(Default)]
pub struct Tokens {
    last: u64,
}

impl Tokens {
    pub fn fill_in(&self, mut pattern: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        while !pattern.is_empty() {
            pattern = self.fill_in_first(pattern, &mut bytes);
        }
        bytes
    }

    /// Remembers each token that a `{new}` stands for.
    pub fn matches(&mut self, mut pattern: &[u8], reply: &[u8]) -> bool {
        let mut expected = Vec::new();
        while !pattern.is_empty() {
            let rest = reply.get(expected.len()..).unwrap_or_default();
            if let Some(after) = pattern.strip_prefix(b"{new}") {
                let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
                if !self.learn(str::from_utf8(&rest[..digits]).unwrap().parse().unwrap_or(0)) {
                    return false;
                }
                expected.extend(self.last.to_string().bytes());
                pattern = after;
            } else if let Some(after) = pattern.strip_prefix(&NEW.to_be_bytes()) {
                if !self.learn(rest.first_chunk().copied().map_or(0, u64::from_be_bytes)) {
                    return false;
                }
                expected.extend(self.last.to_be_bytes());
                pattern = after;
            } else {
                pattern = self.fill_in_first(pattern, &mut expected);
            }
        }
        expected == reply
    }

    /// Returns whether the token is a new one.
    fn learn(&mut self, token: u64) -> bool {
        let previous = std::mem::replace(&mut self.last, token);
        token != 0 && token != previous
    }

    /// Appends what the first byte or mark stands for, and returns the rest of the pattern.
    fn fill_in_first<'a>(&self, pattern: &'a [u8], bytes: &mut Vec<u8>) -> &'a [u8] {
        if let Some(rest) = pattern.strip_prefix(b"{cas}") {
            bytes.extend(self.last.to_string().bytes());
            return rest;
        }
        if let Some(rest) = pattern.strip_prefix(&CAS.to_be_bytes()) {
            bytes.extend(self.last.to_be_bytes());
            return rest;
        }
        bytes.push(pattern[0]);
        &pattern[1..]
    }
}
