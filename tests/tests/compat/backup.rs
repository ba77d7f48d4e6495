//! One backup, kept in turn by the released bookkeeper and today's.

use std::fs;

use kv_tests::{Daemon, Version, assert_mentions, wait_until};

fn backed_up() -> Daemon {
    let mut daemon = Daemon::new("-m8");
    let [first, second] = ["first", "second"].map(|name| daemon.path(name).display().to_string());
    daemon.flags += &format!(" --backup {first} --backup {second}");
    daemon
}

/// Replaces the last turn's key with this turn's.
fn take_turn(daemon: &mut Daemon, version: Version, turn: usize) {
    daemon.version = version;
    daemon.revive();
    let client = daemon.attach();
    assert_eq!(client.keys().count(), turn.min(1), "turn {turn}");
    client.set(turn.to_string(), "x").unwrap();
    assert_eq!(client.delete(turn.wrapping_sub(1).to_string()).unwrap(), turn > 0, "turn {turn}");
    wait_until("a sync succeeds", || client.sync().is_ok());
}

#[test]
fn either_bookkeeper_goes_on_from_the_other() {
    let (mut daemon, mut turn) = (backed_up(), 0);
    for event in ["kill", "stop", "lost heap", "resize", "lost backup"] {
        for version in [Version::Released, Version::Current, Version::Current, Version::Released] {
            take_turn(&mut daemon, version, turn);
            turn += 1;
            if event == "stop" {
                daemon.terminate()
            } else {
                daemon.kill()
            }
            match event {
                "lost heap" => fs::remove_file(daemon.heap()).unwrap(),
                "resize" => daemon.flags.replace_range(2..3, ["8", "9"][turn % 2]),
                "lost backup" => {
                    for name in ["first", "second"] {
                        fs::remove_dir_all(daemon.path(name)).unwrap();
                    }
                }
                _ => {}
            }
        }
    }
    take_turn(&mut daemon, Version::Released, turn);
    take_turn(&mut daemon, Version::Current, turn + 1);
    assert!(!daemon.log().contains("set aside"), "{}", daemon.log());
}

#[test]
fn an_older_copy_of_a_released_backup_is_refused() {
    let mut daemon = Daemon::new("-m8");
    let [backup, saved] = ["backup", "saved"].map(|name| daemon.path(name));
    daemon.flags += &format!(" --backup {}", backup.display());
    take_turn(&mut daemon, Version::Released, 0);
    daemon.terminate();
    fs::create_dir(&saved).unwrap();
    for file in fs::read_dir(&backup).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), saved.join(file.file_name())).unwrap();
    }
    take_turn(&mut daemon, Version::Released, 1);
    daemon.terminate();
    fs::remove_dir_all(&backup).and(fs::rename(&saved, &backup)).unwrap();
    daemon.version = Version::Current;
    assert_mentions(daemon.refusal(), &["older than the heap"]);
}
