//! The accidents that the gate is there to stop.

use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use kv_store::crash;
use nix::errno::Errno;
use nix::sys::signal::{self, SaFlags, SigAction, SigHandler, SigSet, Signal};

use crate::{Reply, client};

const SEGV_PKUERR: i32 = 4;

pub fn obey(words: &[&str]) -> Reply {
    let heap = heap_address()?;
    match *words {
        [access, "between-calls"] => Ok(attempt(access, heap).into()),
        [access, "in-handler"] => {
            static ATTEMPT: OnceLock<(String, usize)> = OnceLock::new();
            static RESULT: OnceLock<&str> = OnceLock::new();
            extern "C" fn handle(_: i32) {
                ATTEMPT.get().map(|(access, heap)| RESULT.set(attempt(access, *heap)));
            }
            ATTEMPT.get_or_init(|| (access.into(), heap));
            // SAFETY: the handler runs at once, on this thread.
            unsafe { signal::signal(Signal::SIGUSR1, SigHandler::Handler(handle)) }?;
            inside_a_call(|| signal::raise(Signal::SIGUSR1).unwrap())?;
            Ok(RESULT.wait().to_string())
        }
        [access, "in-other-thread"] => std::thread::scope(|scope| {
            static INSIDE: AtomicBool = AtomicBool::new(false);
            let other = scope.spawn(|| {
                kv_tests::wait_until("the call has begun", || INSIDE.load(SeqCst));
                (attempt(access, heap), INSIDE.store(false, SeqCst)).0
            });
            inside_a_call(|| {
                INSIDE.store(true, SeqCst);
                kv_tests::wait_until("the other thread has tried", || !INSIDE.load(SeqCst));
            })?;
            Ok(other.join().unwrap().into())
        }),
        [access, "in-get"] => {
            let (access, (sender, receiver)) = (access.to_owned(), std::sync::mpsc::channel());
            let hook = move |point| {
                if point == crash::Point::ReadFound {
                    sender.send(attempt(&access, heap)).unwrap();
                }
            };
            crash::with_hook(hook, || client().get("key"))?;
            Ok(receiver.try_recv()?.into())
        }
        ["get-in-handler"] => {
            static VALUE: OnceLock<Option<u8>> = OnceLock::new();
            extern "C" fn handle(_: i32) {
                let mut value = [0; 16];
                let found = client().get_into("key", &mut value).is_ok_and(|meta| meta.is_some());
                VALUE.get_or_init(|| found.then_some(value[0]));
            }
            // SAFETY: the handler runs at once, on this thread.
            unsafe { signal::signal(Signal::SIGUSR1, SigHandler::Handler(handle)) }?;
            signal::raise(Signal::SIGUSR1)?;
            Ok(char::from(VALUE.wait().ok_or("miss")?).into())
        }
        [access, "after-panic"] => {
            let result = inside_a_call(|| std::panic::resume_unwind(Box::new(())));
            assert!(matches!(result, Err(libkv_client::Error::Internal)), "{result:?}");
            Ok(attempt(access, heap).into())
        }
        ["argument", role] => {
            // SAFETY: the bytes are mapped, and the library must not touch them.
            let bytes = unsafe { std::slice::from_raw_parts_mut(heap as *mut u8, 16) };
            match role {
                "key" => _ = client().get(&*bytes)?,
                "keys" => _ = client().get_many(&[b"key", &*bytes])?,
                "written-key" => client().set(&*bytes, "value")?,
                "value" => client().set("key", &*bytes)?,
                "buffer" => _ = client().get_into("key", bytes)?,
                _ => panic!("no such role: {role}"),
            }
            Ok("accepted".into())
        }
        ["other-keys"] => {
            // SAFETY: no memory carries these keys.
            let take = |rights: u32| unsafe { libc::syscall(libc::SYS_pkey_alloc, 0, rights) };
            assert!([0, 1, 2, 3, 0].map(take).iter().all(|&key| key > 0));
            let before = rights();
            let (sender, receiver) = std::sync::mpsc::channel();
            inside_a_call(move || sender.send(rights()).unwrap())?;
            let [inside, after] =
                [receiver.recv()?, rights()].map(|now| (now ^ before).count_ones());
            Ok(format!("{inside} bits differ inside, and {after} after"))
        }
        _ => panic!("no such command: {words:?}"),
    }
}

fn inside_a_call(mut work: impl FnMut() + 'static) -> libkv_client::Result<()> {
    let hook = move |point| {
        if point == crash::Point::RecordWritten {
            work();
        }
    };
    crash::with_hook(hook, || client().set("key", "value"))
}

/// A place in the heap's last file that holds nothing, so that an access that gets through does no harm.
fn heap_address() -> Result<usize, Box<dyn std::error::Error>> {
    let maps = std::fs::read_to_string("/proc/self/maps")?;
    let is_heap = |line: &&str| {
        line.contains(" rw-s ")
            && [".heap", "/slow", "/memfd:libkv (deleted)"].iter().any(|end| line.ends_with(end))
    };
    let line = maps.lines().rfind(is_heap);
    let start = line.and_then(|line| line.split('-').next()).ok_or("no heap is mapped")?;
    Ok(usize::from_str_radix(start, 16)? + 2048)
}

/// A fault ends the process, which says why as its reply.
fn attempt(access: &str, heap: usize) -> &'static str {
    extern "C" fn report(_: i32, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
        // SAFETY: the kernel passes a valid pointer, and both calls are allowed in a handler.
        unsafe {
            let reply = if (*info).si_code == SEGV_PKUERR { "stopped\n" } else { "other fault\n" };
            libc::write(1, reply.as_ptr().cast(), reply.len());
            libc::_exit(0)
        }
    }
    let on_fault = SigAction::new(SigHandler::SigAction(report), SaFlags::empty(), SigSet::empty());
    let (_reading_end, pipe) = nix::unistd::pipe().unwrap();
    // SAFETY: the address is mapped, and a fault ends the process.
    unsafe {
        signal::sigaction(Signal::SIGSEGV, &on_fault).unwrap();
        match access {
            "read" => _ = (heap as *const u8).read_volatile(),
            "write" => (heap as *mut u8).write_volatile(0),
            "system-call" => {
                if Errno::result(libc::write(pipe.as_raw_fd(), heap as _, 8)) == Err(Errno::EFAULT)
                {
                    return "stopped";
                }
            }
            _ => panic!("no such access: {access}"),
        }
    }
    "got through"
}

fn rights() -> u32 {
    let rights;
    // SAFETY: the caller has been granted keys, so the instruction exists.
    unsafe { std::arch::asm!("rdpkru", in("ecx") 0, out("eax") rights, out("edx") _) };
    rights
}
