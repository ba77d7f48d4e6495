//! The work that falls to callers while no bookkeeper runs, for those that must not wait.

use kv_store::SCRATCH_BYTES;

use super::{Route, Session};
use crate::attachment::{Origin, is_watched};

impl Session {
    /// Makes sure that the heap's file is in place, and for a write takes a step of cleaning. Returns
    /// whether an attempt that has failed is now worth repeating.
    pub fn keep_up(&mut self, origin: &Origin, is_write: bool) -> bool {
        let (heap, store) = (&*self.heap, &self.heap.store);
        if self.fork.is_inherited()
            || heap.gate.pass_to_read(|| is_watched(store) || store.is_retired())
            || !origin.check_in_place(heap)
        {
            return false;
        }
        if is_write
            && let Route::Direct(direct) = &mut self.route
            && let Some(buffer) = &mut direct.buffer
        {
            // An error is left for the write to meet.
            let _ = heap.gate.pass(|inside| {
                let scratch = &mut buffer.bytes(inside)[..SCRATCH_BYTES];
                store.writer(&direct.caller, scratch).clean_step(&mut direct.backlog)
            });
        }
        true
    }
}
