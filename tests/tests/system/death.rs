//! A client dies inside a call, in each way that it can.

use kv_tests::{Daemon, wait_until};

#[test]
fn the_call_happens_wholly_or_not_at_all_and_others_go_on() {
    for with_bookkeeper in [true, false] {
        for mishap in ["kill", "segfault", "exit-in-handler", "exec"] {
            for (point, expected) in [("RecordHalfWritten", "old"), ("Committed", "new")] {
                let mut daemon = Daemon::start("-m8");
                let (mut victim, mut survivor) = (daemon.worker(), daemon.worker());
                victim.order("set key old");
                if !with_bookkeeper {
                    daemon.kill();
                }
                let last_words = victim.ask(&format!("at {point} {mishap} set key new"));
                assert_eq!(last_words, if mishap == "exec" { "replaced" } else { "" });
                assert_eq!(survivor.ask("get key"), expected, "{mishap} at {point}");
                survivor.order("set key mine");
                daemon.assert_sound();
                assert_eq!(daemon.clients().len(), 1, "{mishap} at {point}");
            }
        }
    }
}

#[test]
fn a_living_child_does_not_keep_its_dead_parents_lock() {
    let daemon = Daemon::start("-m8");
    let mut parent = daemon.worker();
    parent.order("set n 0; host spawn-child n");
    wait_until("the child has written", || daemon.stat("incr_hits") == 1);
    parent.tell("at Committed kill set key value");
    wait_until("only the child is left", || daemon.clients().len() == 1);
    daemon.worker().order("set key mine");
}

#[test]
fn the_space_of_unfinished_values_comes_back() {
    let daemon = Daemon::start("-m8 -M");
    // Together they write several times what the heap holds.
    for seed in 0..60 {
        let mut victim = daemon.worker_with("KV_CRASH_AT", "ChunkInserted:100", "attach");
        assert_eq!(victim.ask(&format!("set-large {seed} 1000000")), "");
    }
    daemon.worker().order("load fill 2 5000 2000 50000");
    daemon.assert_sound();
}

#[test]
fn a_call_from_a_handler_that_interrupted_a_call_is_refused() {
    let daemon = Daemon::start("-m8");
    let mut worker = daemon.worker();
    let reply = worker.ask("at RecordWritten call-in-handler set key value");
    assert_eq!(reply, "ok, and the handler was refused");
    let reply = worker.ask("at ReadFound call-in-handler get key");
    assert_eq!(reply, "value, and the handler was refused");
}
