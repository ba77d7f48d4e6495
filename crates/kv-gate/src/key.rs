//! The process's one protection key, and the register that opens and shuts it.

use std::arch::asm;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use kv_heap::syscall::syscall;
use kv_heap::{NoKeys, seccomp};

/// Whether the CPU has keys and the kernel uses them. `cpuid` is slow in virtual machines, so it
/// is asked only when there is doubt.
fn check_cpu() -> Result<(), NoKeys> {
    match raw_cpuid::CpuId::new().get_extended_feature_info() {
        Some(features) if features.has_ospke() => Ok(()),
        Some(features) if features.has_pku() => Err(NoKeys::Kernel),
        _ => Err(NoKeys::Cpu),
    }
}

/// A program may install its filter after it has first attached, so each attachment asks.
fn check_seccomp() -> Result<(), NoKeys> {
    static FILTER_ALLOWS_KEYS: AtomicBool = AtomicBool::new(false);
    if FILTER_ALLOWS_KEYS.load(Relaxed) || !seccomp::has_filter() {
        return Ok(());
    }
    check_cpu()?;
    let try_calls = || {
        for call in [libc::SYS_pkey_alloc, libc::SYS_pkey_mprotect, libc::SYS_pkey_free] {
            // SAFETY: these arguments are invalid for each, so it fails and does nothing.
            let _ = unsafe { syscall(call, &[usize::MAX]) };
        }
    };
    if !seccomp::survives(try_calls) {
        return Err(NoKeys::Seccomp);
    }
    FILTER_ALLOWS_KEYS.store(true, Relaxed);
    Ok(())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(u32);

impl Key {
    /// The key is never freed: threads that once had it shut would otherwise meet it again as
    /// somebody else's.
    pub(crate) fn of_process() -> Result<Self, NoKeys> {
        // Not a `OnceLock`, which a forked child could inherit half initialised.
        static KEY: AtomicU32 = AtomicU32::new(0);
        const DISABLE_ACCESS_AND_WRITE: usize = 3;
        static CPU_LACKS_KEYS: AtomicU32 = AtomicU32::new(0);
        if let Some(reason) = NoKeys::from_number(CPU_LACKS_KEYS.load(Relaxed)) {
            return Err(reason);
        }
        check_seccomp()?;
        if let taken @ 1.. = KEY.load(Relaxed) {
            return Ok(Self(taken));
        }
        // SAFETY: this changes only the rights of the key that it returns.
        let key = match unsafe { syscall(libc::SYS_pkey_alloc, &[0, DISABLE_ACCESS_AND_WRITE]) } {
            Ok(key @ 1..) => key,
            refusal => {
                check_cpu().inspect_err(|&reason| CPU_LACKS_KEYS.store(reason as u32, Relaxed))?;
                let are_all_taken =
                    refusal.is_err_and(|error| error.raw_os_error() == Some(libc::ENOSPC));
                return Err(if are_all_taken { NoKeys::AllTaken } else { NoKeys::Seccomp });
            }
        };
        match KEY.compare_exchange(0, key as u32, Relaxed, Relaxed) {
            Ok(_) => Ok(Self(key as u32)),
            Err(winner) => {
                // SAFETY: no memory carries the key that lost the race.
                let _ = unsafe { syscall(libc::SYS_pkey_free, &[key]) };
                Ok(Self(winner))
            }
        }
    }

    pub(crate) fn number(self) -> usize {
        self.0 as usize
    }

    #[inline]
    pub(crate) fn open(self) {
        self.set_bits(0);
    }

    #[inline]
    pub(crate) fn shut(self) {
        self.set_bits(3 << (2 * self.0));
    }

    #[inline]
    fn set_bits(self, bits: u32) {
        // SAFETY: a granted key proves that the instructions exist, and only its two bits change.
        // The block counts as touching memory, so no access is moved across it.
        unsafe {
            asm!(
                "rdpkru",
                "and eax, {others:e}",
                "or eax, {bits:e}",
                "wrpkru",
                others = in(reg) !(3u32 << (2 * self.0)),
                bits = in(reg) bits,
                in("ecx") 0,
                out("eax") _,
                out("edx") _,
                options(nostack),
            );
        }
    }
}
