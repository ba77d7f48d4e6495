//! systemd's protocols, with the test in its place. `tests/vm/systemd` uses the real one.

use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::os::unix::process::CommandExt;
use std::time::Duration;

use kv_tests::{Daemon, PATIENCE, program, wait_until};
use nix::sys::ptrace;
use nix::unistd::Pid;

const WATCHDOG: Duration = Duration::from_millis(200);

fn hear(socket: &UnixDatagram, patience: Duration) -> Option<String> {
    let mut message = [0; 64];
    socket.set_read_timeout(Some(patience)).unwrap();
    socket.recv(&mut message).ok().map(|len| String::from_utf8_lossy(&message[..len]).trim().into())
}

#[test]
fn the_watchdog_is_fed_only_while_the_cleaner_is_well() {
    let mut daemon = Daemon::new("");
    let socket = UnixDatagram::bind(daemon.path("notify")).unwrap();
    let mut command = daemon.command_for("sh");
    command.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" -m8"]).arg(program("kv-bookkeeper"));
    command
        .env("NOTIFY_SOCKET", daemon.path("notify"))
        .env("WATCHDOG_USEC", WATCHDOG.as_micros().to_string());
    daemon.launch(command);
    wait_until("it is ready", || hear(&socket, PATIENCE).unwrap() == "READY=1");
    // Long enough for the cleaner to fall asleep.
    (0..40).for_each(|_| assert_eq!(hear(&socket, PATIENCE).unwrap(), "WATCHDOG=1"));

    let process = &*daemon.process();
    let threads = process.of_each_thread("Name").zip(process.of_each_thread("Pid"));
    let cleaner = threads
        .filter(|(name, _)| name == "cleaner")
        .map(|(_, id)| Pid::from_raw(id.parse().unwrap()))
        .last()
        .unwrap();
    if ptrace::seize(cleaner, ptrace::Options::empty()).is_err() {
        return kv_tests::skip("it needs ptrace");
    }
    ptrace::interrupt(cleaner).unwrap();
    nix::sys::wait::waitpid(cleaner, Some(nix::sys::wait::WaitPidFlag::__WALL)).unwrap();
    daemon.attach().set("work for the cleaner", "").unwrap();
    let starved = (0..100).any(|_| hear(&socket, 5 * WATCHDOG).is_none());
    ptrace::detach(cleaner, None).unwrap();
    assert!(starved);
    assert_eq!(hear(&socket, PATIENCE).unwrap(), "WATCHDOG=1");
}

#[test]
fn a_socket_with_an_abstract_name_hears_everything() {
    let mut daemon = Daemon::new("-m8");
    let name = daemon.path("notify").display().to_string();
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    let mut command = daemon.command();
    // WATCHDOG_PID is optional.
    command
        .env("NOTIFY_SOCKET", format!("@{name}"))
        .env("WATCHDOG_USEC", WATCHDOG.as_micros().to_string());
    daemon.launch(command);
    let await_message =
        |message| wait_until(message, || hear(&socket, PATIENCE).unwrap() == message);
    await_message("READY=1");
    await_message("WATCHDOG=1");
    daemon.process().signal(nix::sys::signal::Signal::SIGTERM);
    await_message("STOPPING=1");
}

#[test]
fn with_inherited_sockets_no_client_notices_a_restart() {
    let mut daemon = Daemon::new("");
    std::fs::create_dir(daemon.dir()).unwrap();
    let sockets = [daemon.socket(), daemon.dir().join("control")]
        .map(|path| UnixListener::bind(path).unwrap());
    let numbers = sockets.each_ref().map(AsRawFd::as_raw_fd);
    let start = |daemon: &mut Daemon| {
        let mut command = daemon.command_for("sh");
        command
            .args(["-c", "LISTEN_FDS=2 LISTEN_PID=$$ exec \"$0\" -m8"])
            .arg(program("kv-bookkeeper"));
        // SAFETY: only system calls, which are allowed between fork and exec.
        unsafe {
            command.pre_exec(move || {
                let copies = numbers.map(|number| libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 10));
                Ok(_ = [libc::dup2(copies[0], 3), libc::dup2(copies[1], 4)])
            })
        };
        daemon.launch(command);
        daemon.await_ready();
    };
    start(&mut daemon);
    let clients = [false, true].map(|guarded| {
        daemon.options().guarded(guarded).bookkeeper_timeout(PATIENCE).attach().unwrap()
    });
    let done = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        for (key, client) in ["direct", "guarded"].into_iter().zip(&clients) {
            let counts = (1..).take_while(|_| !done.load(std::sync::atomic::Ordering::SeqCst));
            scope.spawn(move || {
                counts.for_each(|count| {
                    assert_eq!(client.incr_or(key, 1, 1, Default::default()).unwrap(), count)
                })
            });
        }
        for _ in 0..30 {
            daemon.terminate();
            let mut early = daemon.wire();
            start(&mut daemon);
            assert_eq!(early.ask("mn"), "MN");
        }
        done.store(true, std::sync::atomic::Ordering::SeqCst);
    });
}
