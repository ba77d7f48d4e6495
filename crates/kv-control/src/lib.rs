//! The messages between clients and the bookkeeper, and the folder in which they meet.
//!
//! Old clients talk to new bookkeepers. So a released message never changes, and new ones are
//! added at the end of their enum.

#![forbid(unsafe_code)]

mod call;
mod channel;
mod down;
mod folder;
mod handshake;
mod link_file;
mod mailbox;
pub mod memory;
mod messages;
mod report;
pub mod size;
pub mod space;

pub use call::{Answer, Call, Done};
pub use channel::{Channel, Frame, connect};
pub use down::{down_pools, encode_down_pools};
pub use folder::{
    DEFAULT_POOL, Folder, POOL_NAME_RULE, is_pool_name, pool_from_environment, pool_of_draft,
};
pub use handshake::{Admission, AttachError, request_admission};
pub use link_file::LinkFile;
pub use mailbox::{Incoming, Mailbox};
pub use messages::{
    ConfigRequest, Greeting, PROTOCOL_VERSION, Refusal, Reply, Request, Role, Ticket,
};
pub use report::{Report, ReportCursor};
