//! Dates for people, and for the names of folders.

use std::fmt;
use std::time::SystemTime;

use crate::segment::Moment;

const DAY_SECONDS: u32 = 24 * 60 * 60;

/// Seconds since 1970. It is shown as in RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Utc(pub(super) u32);

impl Utc {
    pub(super) fn now() -> Self {
        Self(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32)
    }

    pub(super) fn of(moment: Moment) -> Self {
        Self(moment.second.saturating_add_signed(moment.clock_step))
    }

    /// Without colons, which scp and tar take for the end of a host's name.
    pub(super) fn in_a_name(self) -> String {
        self.to_string().replace(['-', ':'], "")
    }
}

fn days_in(year: u32, month: u32) -> u32 {
    match month {
        // 32 bits of seconds end in 2106.
        2 => 28 + u32::from(year.is_multiple_of(4) && year != 2100),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

impl fmt::Display for Utc {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut year, mut month, mut day) = (1970, 1, self.0 / DAY_SECONDS + 1);
        while day > days_in(year, month) {
            day -= days_in(year, month);
            (year, month) = (year + month / 12, month % 12 + 1);
        }
        let (hour, minute, second) = (self.0 / 3600 % 24, self.0 / 60 % 60, self.0 % 60);
        write!(out, "{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}Z")
    }
}

#[cfg(test)]
mod tests {
    use super::Utc;

    #[test]
    fn dates_are_those_that_date_prints() {
        assert_eq!(Utc(0).to_string(), "1970-01-01T00:00:00Z");
        assert_eq!(Utc(951_868_799).to_string(), "2000-02-29T23:59:59Z");
        assert_eq!(Utc(u32::MAX).to_string(), "2106-02-07T06:28:15Z");
        assert_eq!(Utc(1_798_761_599).in_a_name(), "20261231T235959Z");
    }
}
