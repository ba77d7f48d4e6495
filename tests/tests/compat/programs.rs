//! What was written for the released programs and library works with today's.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use kv_tests::c::libkv_folder;
use kv_tests::wire::free_port;
use kv_tests::{Daemon, Process, Version, Worker, needs_released, needs_root};

#[test]
fn c_programs_built_for_the_release_run_on_todays_library() {
    let source = needs_released!();
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let binary = dir.path().join("program");
    for program in ["tests/programs/api.c", "capi/examples/hello.c", "capi/examples/prefork.c"] {
        let mut compile = Command::new("cc");
        compile.current_dir(source).args(["-Iinclude", program, "-Ltarget/debug", "-lkv", "-o"]);
        Process::run(compile.arg(&binary)).success();
        // The library is upgraded before the bookkeeper restarts, so it meets both.
        for version in Version::BOTH {
            let mut daemon = Daemon::new("-m16");
            daemon.version = version;
            daemon.revive();
            let mut command = daemon.command_for(&binary);
            Process::run(command.env("LD_LIBRARY_PATH", libkv_folder())).success();
            daemon.assert_sound();
        }
    }
}

#[test]
fn a_guarded_client_deletes_by_prefix_through_the_released_bookkeeper() {
    needs_released!();
    let mut daemon = Daemon::new("-m8");
    daemon.version = Version::Released;
    daemon.revive();
    let client = daemon.options().guarded(true).attach().unwrap();
    (0..1000).for_each(|number| client.set(format!("{}:{number}", number % 2), "").unwrap());
    assert_eq!(client.delete_prefix("1:").unwrap(), 500);
    assert_eq!(client.keys().count(), 500);
    daemon.assert_sound();
}

/// Each `#define`, type and prototype, without comments.
fn declarations(header: &Path) -> BTreeSet<String> {
    let mut strip = Command::new("cc");
    let text =
        Process::run(strip.args(["-fpreprocessed", "-dD", "-E", "-P"]).arg(header)).success();
    let (macros, code): (Vec<_>, Vec<_>) = text.lines().partition(|line| line.starts_with('#'));
    // A struct stays in one piece, since a new field would change its size.
    let (mut depth, code) = (0, code.join(" ").replace("extern \"C\" {", ""));
    let statements = code.split(|letter| {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        letter == ';' && depth == 0
    });
    let tidy = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    macros.into_iter().chain(statements).map(tidy).collect()
}

#[test]
fn the_header_has_only_grown() {
    let released = declarations(&needs_released!().join("include/kv.h"));
    let current = declarations(&Path::new(kv_tests::c::ROOT).join("include/kv.h"));
    assert!(released.len() > 50, "{released:?}");
    assert_eq!(released.difference(&current).collect::<Vec<_>>(), [""; 0]);
}

/// The flags and subcommands that a command's help lists.
fn listed(version: Version, program: &str, subcommand: &[String]) -> BTreeSet<String> {
    let mut command = Command::new(version.program(program));
    let help = Process::run(command.args(subcommand).arg("--help").env("COLUMNS", "500")).success();
    let (mut words, mut is_in_commands) = (BTreeSet::new(), false);
    for line in help.lines() {
        let mut parts = line.split([' ', ',', '.']).filter(|part| !part.is_empty());
        if !line.starts_with(' ') {
            is_in_commands = line == "Commands:";
        } else if is_in_commands && !line.starts_with("   ") {
            words.extend(parts.next().filter(|&name| name != "help").map(Into::into));
        } else if !line.starts_with("       ") {
            words.extend(parts.take_while(|part| part.starts_with('-')).map(Into::into));
        }
    }
    words
}

#[test]
fn every_flag_and_subcommand_is_still_there() {
    needs_released!();
    let (mut pending, mut compared) = (vec![("kv-bookkeeper", vec![]), ("kvctl", vec![])], 0);
    while let Some((program, path)) = pending.pop() {
        let [released, current] = Version::BOTH.map(|version| listed(version, program, &path));
        let lost: Vec<_> = released.difference(&current).collect();
        assert!(lost.is_empty(), "{program} {path:?} has lost {lost:?}");
        compared += released.len();
        for subcommand in released.into_iter().filter(|word| !word.starts_with('-')) {
            pending.push((program, [&path[..], &[subcommand]].concat()));
        }
    }
    assert!(compared > 150, "only {compared} were found in the help");
}

/// Those that the released help hides are here too.
fn all_flags(daemon: &Daemon) -> String {
    let [socket, pid, slow, backup] =
        ["socket", "pid", "slow", "backup"].map(|name| daemon.path(name).display().to_string());
    format!(
        "-m 64 -M -I 2m --cleaners 2 --metrics {} -v --allow-user 7001 --allow-group 7002 \
         --group 7003 --guarded-user 7004 --guarded-group 7005 --read-only-user 7006 \
         --read-only-group 7007 --protection require --elastic --min-memory 8 --max-memory 32 \
         --weight 2.5 --slow-tier {slow} --slow-tier-size 16 --slow-tier-spill \
         --placement ratio:1:3 --slow-index --threshold-initial 100 --threshold-min 10 \
         --threshold-max 1m --placement-period 500 --write-backs --backup {backup} --sync always \
         --backup-ratio 2 -p {} -l 127.0.0.1 -s {socket} -a 660 -c 100 -t 2 -b 64 -R 20 \
         --idle-timeout 60 --read-buf-mem-limit 16 -B ascii -C -F -X -A -P {pid} -r \
         -o modern,hashpower=20,no_lru_crawler,ext_page_size=8 -U 0 -f 1.25 -n 48 -L -D : \
         -e memory -N 1 -W",
        free_port(),
        free_port()
    )
}

fn settings(daemon: &Daemon) -> BTreeSet<String> {
    let listing = daemon.kvctl("config get").success();
    let set = listing.lines().filter(|line| !line.starts_with('#'));
    set.map(|line| line.split("  #").next().unwrap().into()).collect()
}

#[test]
fn flags_and_config_files_mean_what_they_did() {
    needs_released!();
    let mut daemon = Daemon::new("");
    (daemon.flags, daemon.version) = (all_flags(&daemon), Version::Released);
    daemon.revive();
    let released = settings(&daemon);
    assert!(released.len() > 50, "{released:?}");
    fs::write(daemon.path("config"), daemon.kvctl("config get").success()).unwrap();
    daemon.version = Version::Current;
    for flags in [daemon.flags.clone(), format!("--config {}", daemon.path("config").display())] {
        daemon.flags = flags;
        Process::run(daemon.command().arg("--check")).success();
        daemon.revive();
        assert_eq!(released.difference(&settings(&daemon)).collect::<Vec<_>>(), [""; 0]);
    }
}

#[test]
fn the_released_packages_config_file_starts() {
    let text = fs::read_to_string(needs_released!().join("bookkeeper/libkv.toml")).unwrap();
    let mut daemon = Daemon::new("");
    // Only the package creates that group.
    fs::write(daemon.path("config"), text.replace("[\"libkv\"]", "[\"root\"]")).unwrap();
    daemon.flags = format!("--config {}", daemon.path("config").display());
    daemon.revive();
    assert_eq!(daemon.stat("limit_maxbytes"), 64 << 20);
}

#[test]
fn on_overlayfs_released_clients_write_through_the_bookkeeper() {
    needs_released!();
    needs_root!();
    let mut daemon = Daemon::on_overlay("-m8");
    daemon.revive();
    daemon.attach().set("counter", "0").unwrap();
    let mut workers = Version::BOTH
        .map(|version| Worker::spawn(daemon.command_for(version.program("kv-worker"))));
    workers.iter_mut().for_each(|worker| worker.order("attach"));
    assert_eq!(workers[0].ask("protection"), "guarded");
    workers.iter_mut().for_each(|worker| worker.tell("load incr counter 5000"));
    workers.iter_mut().for_each(|worker| assert_eq!(worker.hear(), "ok"));
    assert_eq!(workers[0].ask("get counter"), "10000");
}

#[test]
fn todays_kvctl_stops_a_released_bookkeeper_and_frees_its_heap() {
    needs_released!();
    let mut daemon = Daemon::new("-m8");
    daemon.version = Version::Released;
    daemon.revive();
    daemon.version = Version::Current;
    daemon.kvctl("stop --free").success();
    assert!(daemon.process().wait().success() && !daemon.heap().exists());
}
