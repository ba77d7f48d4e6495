//! A real process is killed at each step of every operation, of cleaning and of resizing.

use std::os::unix::process::ExitStatusExt;

use kv_store::crash::Point;
use kv_tests::ledger::{Ledger, WRITERS};
use kv_tests::{Daemon, Version, Worker, wait_until, wedge};
use nix::sys::signal::Signal;

/// Each operation passes most points, so many visits are tried.
const VISITS: [u32; 12] = [1, 2, 3, 4, 5, 6, 7, 9, 12, 17, 25, 40];

/// The steps that the bookkeeper takes too.
pub const CLEANER: [Point; 18] = {
    use Point::*;
    [
        CleanerRegistered,
        VictimClaimed,
        HazardAnnounced,
        LaneLocked,
        SegmentClaimed,
        LaneSealed,
        SegmentOpened,
        FillAdvanced,
        SurvivorCopied,
        IntentAnnounced,
        SwapPermitted,
        SurvivorMoved,
        SegmentEmptied,
        SegmentRetired,
        SegmentFreed,
        TableFrozen,
        TableCopied,
        TableSwitched,
    ]
};

/// The other steps need a flush, eviction, a backup, a stopped process or a store with no free segment.
pub fn is_reached_by_any_load(point: &Point) -> bool {
    use Point::*;
    ![
        FlushPrepared,
        HeadEvicted,
        Noted,
        LockTakenOver,
        IntentSpoiled,
        TailEmptied,
        SegmentShortened,
    ]
    .contains(point)
}

struct Scene {
    daemon: Daemon,
    ledger: Ledger,
    witness: Worker,
    seed: usize,
}

impl Scene {
    fn new(evicts: bool) -> Self {
        let daemon = Daemon::start(if evicts { "-m8" } else { "-m8 -M" });
        let ledger = Ledger::create(&daemon.path("ledger"), evicts);
        Self { witness: daemon.worker(), daemon, ledger, seed: 0 }
    }

    fn work(&mut self, steps: u64) -> String {
        self.seed += 1;
        let path = self.daemon.path("ledger");
        format!("load ledger {} {} {} {steps}", path.display(), self.seed % 2, self.seed)
    }

    fn doomed_worker(&mut self, point: Point, visit: u32) -> Worker {
        self.daemon.revive();
        let worker =
            self.daemon.worker_with("KV_CRASH_AT", &format!("{point:?}:{visit}"), "attach");
        // So that the worker does the cleaner's steps too, and nobody tidies up after it.
        self.daemon.kill();
        worker
    }

    fn doomed_bookkeeper(&mut self, point: Point, visit: u32) {
        let mut command = self.daemon.command();
        command.env("KV_CRASH_AT", format!("{point:?}:{visit}"));
        self.daemon.launch(command);
    }

    /// The heap is sound as the dead left it, and after others have gone on.
    fn verify(&mut self) {
        self.daemon.assert_sound();
        let (before, work) = (self.ledger.steps(), self.work(500));
        self.witness
            .order(&format!("load verify {}; {work}", self.daemon.path("ledger").display()));
        let done: u64 =
            (0..WRITERS).map(|writer| self.ledger.steps()[writer] - before[writer]).sum();
        assert_eq!(done, 500, "writes failed");
    }
}

#[test]
fn a_client_dies_at_every_step() {
    for point in Point::ALL.iter().copied().filter(is_reached_by_any_load) {
        let mut scene = Scene::new(false);
        for visit in VISITS {
            println!("{point:?}:{visit}");
            let mut victim = scene.doomed_worker(point, visit);
            assert_eq!(victim.ask(&scene.work(1_000_000)), "", "it never got there");
            assert_eq!(victim.process.wait().signal(), Some(libc::SIGKILL));
            scene.verify();
        }
        scene.daemon.assert_sound();
    }
}

#[test]
fn a_client_dies_while_it_evicts() {
    let mut scene = Scene::new(true);
    for (point, visit) in [Point::HeadEvicted, Point::ChunkRemoved]
        .into_iter()
        .flat_map(|point| VISITS.map(|visit| (point, visit)))
    {
        let mut victim = scene.doomed_worker(point, visit);
        assert_eq!(victim.ask(&format!("load fill {visit} 1000000 20000 100000")), "");
        scene.verify();
    }
}

#[test]
fn a_client_dies_while_it_takes_a_lock_over() {
    let daemon = Daemon::start("-m8 -M");
    let (mut sleeper, cache) = (daemon.worker(), daemon.attach());
    for point in
        [Point::LockTakenOver, Point::FillAdvanced, Point::SwapPermitted, Point::IntentSpoiled]
    {
        cache.set("n", "0").unwrap();
        sleeper.tell("at SwapPermitted stop incr n");
        sleeper.process.await_stop();
        assert_eq!(daemon.worker().ask(&format!("at {point:?} kill incr n")), "");
        // They make the table move, and the log wrap.
        daemon.worker().order("load come-and-go 8000; load fill 1 4000 2000 10000");
        assert_eq!(cache.incr("n", 10).unwrap(), Some(10));
        sleeper.process.signal(Signal::SIGCONT);
        assert_eq!(sleeper.hear(), "11");
        daemon.assert_sound();
    }
}

#[test]
fn a_store_recovers_when_kills_have_used_up_its_reserve() {
    for has_bookkeeper in [true, false] {
        let mut daemon = Daemon::start("-m8 -M");
        let mut witness = daemon.worker();
        wedge::use_up_the_reserve(&mut daemon, Version::Current);
        daemon.assert_sound();
        if has_bookkeeper {
            daemon.revive();
        }
        witness.order(wedge::WORK);
        daemon.assert_sound();
    }
}

#[test]
fn a_client_dies_while_it_gathers_room() {
    let dies_at = |point: Point| {
        let mut daemon = Daemon::start("-m8 -M");
        let (mut witness, mut victim) = (daemon.worker(), daemon.worker());
        // Stopped cleaners keep the room in their segments too.
        let _sleepers = wedge::stop_cleaners_until_none_is_free(&mut daemon, Version::Current);
        let reply = victim.ask(&format!("at {point:?} kill {}", wedge::WORK));
        assert!(["", "ok"].contains(&reply.as_str()), "{reply}");
        daemon.assert_sound();
        witness.order(wedge::WORK);
        daemon.assert_sound();
        reply.is_empty()
    };
    // Now and then a whole segment happens to fit into what room there is.
    for point in [Point::TailEmptied, Point::SegmentShortened] {
        assert!((0..20).any(|_| dies_at(point)), "it never got to {point:?}");
    }
}

#[test]
fn a_client_dies_while_it_flushes() {
    let mut scene = Scene::new(false);
    scene.verify();
    assert_eq!(scene.doomed_worker(Point::FlushPrepared, 1).ask("flush"), "");
    scene.verify();
}

#[test]
fn the_bookkeeper_dies_at_every_step_of_cleaning() {
    let mut scene = Scene::new(false);
    for (point, visit) in
        CLEANER.into_iter().flat_map(|point| [1, 2, 9].map(|visit| (point, visit)))
    {
        println!("{point:?}:{visit}");
        scene.doomed_bookkeeper(point, visit);
        wait_until("the bookkeeper gets there", || {
            // Keys that come and go make tables grow and shrink.
            let work = scene.work(300);
            scene.witness.order(&format!("{work}; load come-and-go 8000"));
            scene.daemon.process().has_ended()
        });
        assert_eq!(scene.daemon.process().wait().signal(), Some(libc::SIGKILL));
        scene.verify();
    }
}

#[test]
fn the_bookkeeper_dies_while_it_moves_to_another_size() {
    let mut scene = Scene::new(false);
    let points =
        [Point::SegmentFreed, Point::TableSwitched, Point::ChunkInserted, Point::Committed];
    for (round, point) in points.into_iter().enumerate() {
        (0..4).for_each(|_| scene.verify());
        scene.daemon.flags = format!("-m{} -M", 9 + round);
        scene.doomed_bookkeeper(point, 5);
        assert_eq!(scene.daemon.process().wait().signal(), Some(libc::SIGKILL));
        scene.daemon.assert_sound();
        scene.witness.order(&format!("load verify {}", scene.daemon.path("ledger").display()));
        scene.daemon.revive();
        scene.verify();
    }
}
