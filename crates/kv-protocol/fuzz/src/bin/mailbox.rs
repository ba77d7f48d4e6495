//! Whatever a guarded client leaves in its mailbox is refused, or is carried out and answered,
//! without a panic and within the mailbox's bounds.
//!
//! The input is a row of calls: three bytes, a message and a payload. The first two are their
//! lengths. The third says which of the lengths that the mailbox states is a lie, and how large a one.

#![no_main]

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use kv_control::{Call, Incoming, LinkFile, Mailbox};
use kv_heap::Stage;
use kv_store::{Expiry, SCRATCH_BYTES, Store, Writer};

// The layout, as docs/formats.md gives it.
const STAGE_AT: u64 = 65536;
const PAYLOAD_AT: u64 = STAGE_AT + 256;

static STORE: LazyLock<Store> = LazyLock::new(kv_protocol_fuzz::new_store);
static LINK: LazyLock<(Mailbox, File)> = LazyLock::new(|| {
    let (link, file) = LinkFile::create().unwrap();
    (link.mailbox.unwrap(), file.into())
});

/// Returns the rest of the input.
fn post<'a>(file: &File, input: &'a [u8]) -> Option<&'a [u8]> {
    let (&[message_bytes, payload_bytes, lie], input) = input.split_first_chunk()?;
    let (message, input) = input.split_at_checked(message_bytes.into())?;
    let (payload, input) = input.split_at_checked(payload_bytes.into())?;
    let mut lengths = [message_bytes, payload_bytes].map(u32::from);
    let near_limit = Mailbox::PAYLOAD_BYTES as u32 - 128;
    let excess = [0, 1 << 10, near_limit, u32::MAX - 255][usize::from(lie >> 1 & 3)];
    lengths[usize::from(lie & 1)] += excess;
    let header = [Stage::Posted as u32, 0, lengths[0], lengths[1]].map(u32::to_le_bytes);
    file.write_all_at(&[header.as_flattened(), message].concat(), STAGE_AT).unwrap();
    file.write_all_at(payload, PAYLOAD_AT).unwrap();
    Some(input)
}

fn serve(mailbox: &Mailbox, writer: &Writer<'_>) {
    let mut payload = Vec::new();
    let Ok(incoming) = mailbox.take(&mut payload) else { return };
    let Incoming { call, key_bytes, payload_bytes, room } = incoming.expect("one is posted");
    assert!(payload.len() == payload_bytes && payload_bytes.max(room) <= Mailbox::PAYLOAD_BYTES);
    let ((key, value), mut out) = (payload.split_at(key_bytes), vec![0; room]);
    let answer = call.apply(writer, key, value, &mut out);
    // Only some calls return data, but any may be given room.
    let sent = if matches!(call, Call::GetAndTouch(_)) { &out[..] } else { &[] };
    assert!(mailbox.answer(&answer, sent));
    let mut received = vec![1; sent.len()];
    assert_eq!(mailbox.read_answer(&mut received), Some(answer));
    assert!(received == sent);
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let ((mailbox, file), mut input) = (&*LINK, input);
    let (caller, mut scratch) = (kv_protocol_fuzz::caller(), vec![0; SCRATCH_BYTES]);
    let writer = STORE.writer(&caller, &mut scratch);
    writer.flush(Expiry::Never).unwrap();
    while let Some(rest) = post(file, input) {
        serve(mailbox, &writer);
        input = rest;
    }
});
