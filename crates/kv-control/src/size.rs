//! Sizes as people write them. Every unit is a power of 1024, as in memcached.

pub const MIB: usize = 1 << 20;
const ADVICE: &str = "write a whole number with an optional unit, such as 512k, 64m or 2GiB";

/// A bare number counts in `unit` bytes.
pub fn parse(text: &str, unit: usize) -> Result<usize, String> {
    let text = text.trim();
    let (digits, suffix) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = match suffix.trim_start().to_ascii_lowercase().as_str() {
        "" => unit,
        "b" => 1,
        "k" | "kb" | "kib" => 1 << 10,
        "m" | "mb" | "mib" => 1 << 20,
        "g" | "gb" | "gib" => 1 << 30,
        "t" | "tb" | "tib" => 1 << 40,
        _ => return Err(ADVICE.into()),
    };
    let number: usize = digits.parse().map_err(|_| ADVICE)?;
    Ok(number.checked_mul(unit).ok_or(ADVICE)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_spellings_agree() {
        for text in ["64", "64m", "64M", "64MB", "64MiB", "64 mib", "65536k"] {
            assert_eq!(parse(text, MIB), Ok(64 * MIB), "{text}");
        }
        for text in ["", "m", "-1", "1.5g", "64x", "99999999999t"] {
            assert!(parse(text, MIB).is_err(), "{text}");
        }
    }
}
