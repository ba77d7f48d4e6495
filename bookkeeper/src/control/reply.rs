//! What all replies on the control socket have in common.

use std::time::Duration;

use kv_control::Refusal;

/// How long a client may take over one message.
pub const MESSAGE_TIMEOUT: Duration = Duration::from_secs(5);

pub fn failed(error: impl ToString) -> Refusal {
    Refusal::Failed(error.to_string())
}
