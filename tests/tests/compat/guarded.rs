//! The released commit knows no mailbox, so with it on either side, calls go over the socket.

use kv_tests::{Daemon, Version, Worker, needs_released};

/// It calls often enough for a mailbox to be opened, with values on both sides of a mailbox's size.
fn a_busy_guarded_client_is_served(client: Version, bookkeeper: Version) {
    let mut daemon = Daemon::new("-m16");
    daemon.version = bookkeeper;
    daemon.revive();
    let mut worker = Worker::spawn(daemon.command_for(client.program("kv-worker")));
    worker.order("attach guarded; set counter 0; load incr counter 3000; load fill 1 20 70000 200");
    assert_eq!([worker.ask("protection"), worker.ask("get counter")], ["guarded", "3000"]);
    // The same client goes on when the bookkeeper is exchanged for one of its own version.
    daemon.version = client;
    daemon.revive();
    worker.order("load incr counter 3000");
    assert_eq!(worker.ask("get counter"), "6000");
    daemon.assert_sound();
}

#[test]
fn a_released_client_writes_through_todays_bookkeeper() {
    needs_released!();
    a_busy_guarded_client_is_served(Version::Released, Version::Current);
}

#[test]
fn todays_client_writes_through_the_released_bookkeeper() {
    needs_released!();
    a_busy_guarded_client_is_served(Version::Current, Version::Released);
}
