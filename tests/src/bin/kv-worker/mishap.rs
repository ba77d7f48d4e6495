//! Things that happen to a process in the middle of a call.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use kv_store::crash;
use libkv_client::Error;
use nix::sys::signal::{SigHandler, Signal, raise, signal};

use crate::{Reply, client};

static REFUSED: AtomicBool = AtomicBool::new(false);
static HAPPENED: AtomicBool = AtomicBool::new(false);

pub fn has_happened() -> bool {
    HAPPENED.load(SeqCst)
}

/// Lets the mishap happen the first time that `work` reaches the point.
pub fn at(point: &str, mishap: &str, work: impl FnOnce() -> Reply) -> Reply {
    let (point, mut pending) = (point.to_owned(), Some(mishap.to_owned()));
    let hook = move |reached| {
        pending.take_if(|_| format!("{reached:?}") == point).inspect(|mishap| suffer(mishap));
    };
    let reply = crash::with_hook(hook, work)?;
    HAPPENED.store(false, SeqCst);
    Ok(if REFUSED.swap(false, SeqCst) {
        format!("{reply}, and the handler was refused")
    } else {
        reply
    })
}

fn suffer(mishap: &str) {
    extern "C" fn exit(_: i32) {
        // SAFETY: it is allowed in a handler.
        unsafe { libc::_exit(3) }
    }
    extern "C" fn call_again(_: i32) {
        let results = [client().set("key", "handler"), client().get_into("key", &mut []).map(drop)];
        REFUSED.store(results.iter().all(|result| matches!(result, Err(Error::Reentered))), SeqCst);
    }
    let handle = |handler| {
        // SAFETY: the handlers run at once, on this thread.
        unsafe { signal(Signal::SIGTERM, SigHandler::Handler(handler)) }.unwrap();
        raise(Signal::SIGTERM).unwrap();
    };
    HAPPENED.store(true, SeqCst);
    match mishap {
        "stop" => raise(Signal::SIGSTOP).unwrap(),
        "kill" => raise(Signal::SIGKILL).unwrap(),
        // SAFETY: nothing is mapped there, so the process ends.
        "segfault" => unsafe { std::arch::asm!("mov byte ptr [8], 0") },
        "exit-in-handler" => handle(exit),
        "call-in-handler" => handle(call_again),
        "exec" => {
            let exec = || Command::new("sh").args(["-c", "echo replaced; read line"]).exec();
            panic!("{:?}", std::thread::spawn(exec).join());
        }
        _ => panic!("no such mishap: {mishap}"),
    }
}
