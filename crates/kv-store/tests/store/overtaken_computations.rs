//! What `overtaking.rs` does, while a computation of the key is running.

use kv_store::testing::pattern;
use kv_store::{PlaceholderId, Shape};

use crate::overtaking::{Call, KEY, MEANWHILE, OTHER, overtake_during, small_heap};

/// The sleeper's calls, each of which the others make too.
fn calls(id: PlaceholderId) -> [Call; 6] {
    let [small, large] = [b"7".into(), pattern(2, 4500)].map(|value| Call::Finish(id, value));
    [Call::Begin, small, large, Call::Abandon(id), Call::Cancel, Call::DeleteBatch]
}

#[test]
fn a_result_is_stored_only_if_nothing_came_between() {
    let count = calls(PlaceholderId(0)).len();
    for ours in 0..count {
        let heap = small_heap(Shape::default());
        for theirs in 0..count + MEANWHILE.len() {
            for step in 0.. {
                let id = heap.with_writer(OTHER, |writer| {
                    let _ = writer.delete(KEY, None).unwrap();
                    writer.begin_computation(KEY).unwrap().unwrap()
                });
                let mut steps = 0..;
                let was_stopped = overtake_during(
                    Some(id),
                    &heap,
                    &calls(id)[ours],
                    move |_| steps.next() == Some(step),
                    move |others| match calls(id).into_iter().nth(theirs) {
                        Some(call) => others.call(call),
                        None => MEANWHILE[theirs - count](others),
                    },
                );
                if !was_stopped {
                    assert!(step > 3, "this test shows nothing");
                    break;
                }
            }
        }
    }
}
