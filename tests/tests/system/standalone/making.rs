//! Races, kills and refusals while a heap is made.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::UnixListener;

use kv_tests::cgroup::Cgroup;
use kv_tests::disk::Disk;
use kv_tests::{Daemon, Process, Worker, assert_mentions, needs_root, program, skip, wait_until};
use nix::sys::ptrace;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;

use super::{create, creator, names_in};

#[test]
fn many_race_for_one_heap_in_room_for_little_more() {
    needs_root!();
    Disk::enter_namespace();
    for _ in 0..5 {
        let daemon = Daemon::new("");
        let _disk = Disk::in_memory(&daemon.dir(), 20);
        let mut workers = [(); 12].map(|()| creator(&daemon, "16m"));
        workers.iter_mut().for_each(|worker| _ = worker.ask("host pid"));
        workers.iter_mut().for_each(|worker| worker.tell("attach"));
        workers.iter_mut().for_each(|worker| assert_eq!(worker.hear(), "ok"));
        assert_eq!((daemon.clients().len(), names_in(&daemon)), (12, vec!["default.heap".into()]));
    }
}

fn pid_of(worker: &Worker) -> Pid {
    Pid::from_raw(worker.process.pid() as i32)
}

/// Lets the worker attach, and stops it before or after the system call at which it has gone far enough.
fn trace_attach(
    worker: &mut Worker,
    mut is_enough: impl FnMut(&Worker) -> bool,
) -> nix::Result<()> {
    worker.ask("host pid");
    let pid = pid_of(worker);
    ptrace::seize(pid, ptrace::Options::PTRACE_O_TRACESYSGOOD)?;
    ptrace::interrupt(pid)?;
    waitpid(pid, None)?;
    worker.tell("attach");
    while !is_enough(worker) {
        ptrace::syscall(pid, None)?;
        assert!(!matches!(waitpid(pid, None)?, WaitStatus::Exited(..) | WaitStatus::Signaled(..)));
    }
    Ok(())
}

#[test]
fn a_maker_may_be_stopped_or_killed_at_any_point() {
    // Where the folder or the heap's file has just changed, and a few places between.
    let state = |daemon: &Daemon| {
        let files = fs::read_dir(daemon.dir()).ok()?.flatten();
        let facts =
            |file: fs::DirEntry| Some((file.file_name().len(), file.metadata().ok()?.blocks()));
        Some(Vec::from_iter(files.map(facts)))
    };
    for case in 0.. {
        let daemon = Daemon::new("");
        let (mut first, is_killed) = (creator(&daemon, "8m"), case % 2 == 0);
        let (mut places, mut stops, mut seen) = (0, 0, None);
        let traced = trace_attach(&mut first, |worker| {
            stops += 1;
            let now = state(&daemon);
            places +=
                usize::from(std::mem::replace(&mut seen, now.clone()) != now || stops % 16 == 0);
            places > case / 2 || worker.has_replied()
        });
        if traced.is_err() {
            return skip("it needs ptrace");
        } else if first.has_replied() {
            return assert!(places > 20, "there were only {places} places");
        }
        if is_killed {
            first.process.kill();
        }
        let cache = create(&daemon).unwrap_or_else(|error| panic!("case {case}: {error}"));
        cache.set("key", "value").unwrap();
        assert!(daemon.heap().metadata().unwrap().blocks() * 512 >= 8 << 20, "it has holes");
        if !is_killed {
            ptrace::detach(pid_of(&first), None).unwrap();
            assert_eq!((first.hear(), first.ask("get key")), ("ok".into(), "value".into()));
        }
        assert_eq!(names_in(&daemon), ["default.heap"]);
    }
}

#[test]
fn makers_may_race_with_a_bookkeeper() {
    for _ in 0..10 {
        let mut daemon = Daemon::new("-m8");
        let mut workers = [(); 3].map(|()| creator(&daemon, "8m"));
        daemon.launch(daemon.command());
        for worker in &mut workers {
            std::thread::sleep(std::time::Duration::from_micros(rand::random_range(0..6000)));
            worker.tell("attach");
        }
        daemon.await_ready();
        daemon.attach().set("key", "value").unwrap();
        for worker in &mut workers {
            assert_eq!((worker.hear(), worker.ask("get key")), ("ok".into(), "value".into()));
        }
    }
}

#[test]
fn a_maker_that_a_bookkeeper_overtakes_does_not_write_to_a_doomed_heap() {
    let daemon = Daemon::new("");
    let mut maker = creator(&daemon, "8m");
    let has_draft = |_: &Worker| daemon.dir().exists() && !names_in(&daemon).is_empty();
    if trace_attach(&mut maker, has_draft).is_err() {
        return skip("it needs ptrace");
    }
    // As a bookkeeper that has found no heap, and is restoring its backup.
    let listener = UnixListener::bind(daemon.dir().join("control")).unwrap();
    listener.set_nonblocking(true).unwrap();
    ptrace::detach(pid_of(&maker), None).unwrap();
    let mut connections = Vec::new();
    wait_until("it asks for admission", || {
        assert!(!maker.has_replied());
        connections.extend(listener.accept());
        connections.len() == 2
    });
}

#[test]
fn sizes_are_rounded_up_or_refused_and_a_heap_keeps_its_own() {
    let daemon = Daemon::new("");
    for (size, says) in
        [("lots", "KV_CREATE=\"lots\" is no size"), ("1m", "from 8 MiB"), ("2t", "to 1 TiB")]
    {
        assert_mentions(creator(&daemon, size).ask("attach"), &[says]);
    }
    assert_mentions(creator(&daemon, "").ask("attach"), &["no bookkeeper", "KV_CREATE"]);
    assert!(!daemon.dir().exists());
    for size in ["10000000b", "64"] {
        creator(&daemon, size).order("attach");
        assert_eq!(daemon.stat("limit_maxbytes"), 10 << 20);
    }
}

#[test]
fn a_file_that_is_not_a_heap_is_left_alone() {
    let daemon = Daemon::new("");
    fs::create_dir(daemon.dir()).unwrap();
    fs::write(daemon.heap(), "my notes").unwrap();
    fs::write(daemon.dir().join("default.heap.draft-mine"), "more notes").unwrap();
    assert_mentions(create(&daemon).unwrap_err(), &["not a libkv heap", "move it away"]);
    fs::rename(daemon.heap(), daemon.path("notes")).unwrap();
    symlink(daemon.path("notes"), daemon.heap()).unwrap();
    assert_mentions(create(&daemon).unwrap_err(), &["cannot open", "symbolic link"]);
    fs::remove_file(daemon.heap()).unwrap();
    create(&daemon).unwrap();
    assert_eq!(
        (fs::read(daemon.path("notes")).unwrap(), names_in(&daemon).len()),
        (b"my notes".into(), 2)
    );
}

#[test]
fn too_little_room_is_an_error_and_leaves_nothing() {
    needs_root!();
    Disk::enter_namespace();
    let daemon = Daemon::new("");
    let _disk = Disk::in_memory(&daemon.dir(), 12);
    assert_mentions(
        creator(&daemon, "16m").ask("attach"),
        &["needs 16 MiB", "12 MiB free", "--shm-size"],
    );
    let mut limited = daemon.command_for("prlimit");
    limited.arg("--fsize=100000").arg(program("kvctl")).arg("stats").env("KV_CREATE", "8m");
    assert_mentions(Process::run(&mut limited).failure(2), &["ulimit -f"]);
    assert!(names_in(&daemon).is_empty());
}

#[test]
fn more_than_the_cgroup_allows_is_an_error_and_no_kill() {
    let Some(cgroup) = crate::overcommit::cgroup_of_100_mib() else {
        return skip(crate::overcommit::NEEDS);
    };
    let daemon = Daemon::new("");
    let mut command = Cgroup::shell(&cgroup, &daemon);
    command.arg(program("kvctl")).arg("stats").env("KV_CREATE", "120m");
    assert_mentions(Process::run(&mut command).failure(2), &["needs 120 MiB", "of memory left"]);
}
