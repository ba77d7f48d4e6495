//! Rebuilding missed values, once for all processes.

use std::time::{Duration, Instant};

use kv_control::Call;
use kv_store::Lease;

use crate::{Client, Error, Expiry, Result, Write};

const SHORTEST_NAP: Duration = Duration::from_micros(50);
const LONGEST_NAP: Duration = Duration::from_millis(5);

/// Passes the lease on when dropped, in a panic too.
struct HeldLease<'a>(&'a Client, &'a [u8]);

impl Drop for HeldLease<'_> {
    fn drop(&mut self) {
        let _ = self.0.call_on_key(Call::EndLease, self.1);
    }
}

impl Client {
    /// The key's value. On a miss, one caller across all processes computes and stores it, while the
    /// others wait. If that caller fails, panics or dies, the next one computes. If it takes longer
    /// than the [rebuild timeout](crate::Options::rebuild_timeout), they stop waiting.
    ///
    /// `compute` may use the client for other keys. Its value is returned even if it cannot be
    /// stored, and it never replaces one that was set meanwhile. The time that it takes is
    /// [reported](Client::report_rebuild).
    ///
    /// ```
    /// # let _bookkeeper = kv_tests::for_doc_test();
    /// use libkv_client::{Error, Expiry};
    ///
    /// # let cache = libkv_client::Client::attach()?;
    /// let page = cache.get_or_compute("page:1", Expiry::In(60), || Ok::<_, Error>("<p>".into()))?;
    /// assert_eq!(cache.get("page:1")?.unwrap().value, page);
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    pub fn get_or_compute<E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        expiry: Expiry,
        compute: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, E> {
        let key = key.as_ref();
        let _lease = match self.value_or_lease(key)? {
            Ok(value) => return Ok(value),
            Err(lease) => lease,
        };
        let began = Instant::now();
        let value = compute()?;
        let _ = self.report_rebuild(began.elapsed());
        let _ = self.store(key, &value, Write::add().expiry(expiry));
        Ok(value)
    }

    fn value_or_lease<'a>(
        &'a self,
        key: &'a [u8],
    ) -> Result<Result<Vec<u8>, Option<HeldLease<'a>>>> {
        if let Some(item) = self.get(key)? {
            return Ok(Ok(item.value));
        }
        let (began, timeout, mut nap) =
            (Instant::now(), self.options().rebuild_timeout, SHORTEST_NAP);
        let take = Call::TakeLease { millis: timeout.as_millis() as u64 };
        // A client that cannot write, for whatever reason, can still compute.
        while let Ok(Ok(done)) = self.call_on_key(take, key) {
            if done.number == Lease::Compute as u64 {
                return Ok(Err(Some(HeldLease(self, key))));
            } else if done.number == Lease::ReadAgain as u64 {
                // It may have gone again, or be damaged, and then waiting would not help.
                return Ok(self.get(key)?.map(|item| item.value).ok_or(None));
            } else if began.elapsed() > 2 * timeout {
                break;
            }
            kv_heap::host::sleep(nap);
            nap = LONGEST_NAP.min(nap + nap / 2);
        }
        Ok(Err(None))
    }

    /// Says how long one missed value took to rebuild. Pools that share memory get it according to
    /// the time that it saves them.
    pub fn report_rebuild(&self, time: Duration) -> Result<()> {
        let nanos = time.as_nanos().try_into().unwrap_or(u64::MAX);
        self.call_on_key(Call::ReportCost { nanos }, &[]).map(drop)
    }

    /// Says what a hit would have been worth in place of one miss, where that is not a matter of
    /// time. One unit weighs as much as a second of rebuilding. Negative figures count as zero.
    pub fn report_utility(&self, worth: f64) -> Result<()> {
        self.report_rebuild(Duration::from_nanos((worth * 1e9) as u64))
    }
}
