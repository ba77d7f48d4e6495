//! Dates for people, and for the names of folders.

use std::fmt;
use std::time::{Duration, SystemTime};

use crate::segment::Moment;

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

impl fmt::Display for Utc {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(self.0.into());
        humantime::format_rfc3339_seconds(time).fmt(out)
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
