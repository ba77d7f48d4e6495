//! The flag `E` in a heap that released clients share.

use kv_tests::{Daemon, Version, Worker, needs_released};

#[test]
fn released_clients_neither_disturb_a_chosen_token_nor_seem_to_have_one() {
    needs_released!();
    let daemon = Daemon::serving("-m8");
    let mut wire = daemon.wire();
    let mut released = Worker::spawn(daemon.command_for(Version::Released.program("kv-worker")));
    assert_eq!(wire.ask("ms high 1 E18446744073709551615\r\nv"), "HD");
    released.order("attach; flush");
    assert_eq!([wire.ask("mg high"), wire.ask("ms low 1 E1\r\nv")], ["EN", "HD"]);
    for key in 0..100 {
        assert_eq!(wire.ask(&format!("ms {key} 1 E77\r\nv")), "HD");
        released.order(&format!("set {key} released"));
        let token = daemon.attach().get(key.to_string()).unwrap().unwrap().meta.cas;
        assert_eq!(wire.ask(&format!("mg {key} c")), format!("HD c{token}"));
    }
    assert_eq!(wire.ask("mg low c"), "HD c1");
    daemon.assert_sound();
}
