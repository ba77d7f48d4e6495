//! Counting the reads of a client's thread that cannot write to the heap while it reads.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use kv_control::{Channel, Report, ReportCursor, Request};
use kv_store::{BlockId, Store};

use super::reply::MESSAGE_TIMEOUT;

/// How often the report is read while there is news in it.
const REPORT_PERIOD: Duration = Duration::from_millis(20);
const FOR_EVER: Duration = Duration::from_secs(1 << 30);

pub struct Reads<'a> {
    store: &'a Store,
    block: BlockId,
    report: Report,
    cursor: ReportCursor,
}

impl<'a> Reads<'a> {
    pub fn new(store: &'a Store, block: BlockId, report: Report) -> Self {
        Self { store, block, report, cursor: ReportCursor::default() }
    }

    /// For a client that makes no calls. It returns when that has gone.
    pub fn serve(mut self, socket: &UnixStream) {
        while self.count_until_request(socket, || {}).is_ok()
            && (Channel::new(socket, MESSAGE_TIMEOUT).receive())
                .is_ok_and(|frame| frame.message == Some(Request::Wake))
        {}
        self.count();
    }

    /// `when_idle` runs before it sleeps for good.
    pub fn count_until_request(
        &mut self,
        socket: &UnixStream,
        mut when_idle: impl FnMut(),
    ) -> io::Result<()> {
        let mut quiet_periods = 0;
        loop {
            quiet_periods = if self.count() { 0 } else { quiet_periods + 1 };
            if quiet_periods == 3 {
                self.report.ask_to_be_woken();
                when_idle();
            }
            let timeout = if quiet_periods > 3 { FOR_EVER } else { REPORT_PERIOD };
            match Channel::new(socket, timeout).wait_readable() {
                Err(error) if error.kind() == ErrorKind::TimedOut => {}
                result => return result,
            }
        }
    }

    /// Returns whether there was anything new.
    pub fn count(&mut self) -> bool {
        self.report.drain(&mut self.cursor, self.store, self.store.thread_counters(self.block))
    }
}
