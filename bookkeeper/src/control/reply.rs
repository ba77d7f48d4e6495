//! What all replies on the control socket have in common.

use std::time::Duration;

use kv_control::Refusal;

/// How long a client may take over one message.
pub const MESSAGE_TIMEOUT: Duration = Duration::from_secs(5);
/// What fits in a message.
const LONGEST_CAUSE_BYTES: usize = 2000;

pub fn failed(error: impl ToString) -> Refusal {
    Refusal::Failed(error.to_string())
}

/// What the other side can make of a refusal.
#[derive(Clone, Copy)]
pub enum Reader {
    /// It is of the 0.1 release.
    Legacy,
    /// It takes no payload.
    Link,
    Handshake,
}

/// Returns the refusal as it is to be sent, and its payload.
pub fn fit(refusal: Refusal, reader: Reader) -> (Refusal, String) {
    let Refusal::Down(mut cause) = refusal else { return (refusal, String::new()) };
    let end = (0..=LONGEST_CAUSE_BYTES).rfind(|&end| cause.is_char_boundary(end));
    let rest = cause.split_off(end.unwrap_or(0));
    match reader {
        Reader::Legacy => (Refusal::Failed(cause), String::new()),
        Reader::Link => (Refusal::Down(cause), String::new()),
        Reader::Handshake => (Refusal::Down(cause), rest),
    }
}
