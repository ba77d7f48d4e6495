//! The process's protection keys, one for each kind of gate, and the register that opens and shuts them.

use std::arch::asm;
use std::num::NonZeroU32;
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

/// What a key forbids while it is shut, in the register's terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forbids {
    Access = 3,
    Writes = 2,
}

/// It holds its bits in the register, since every call needs them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    /// All bits but its two.
    others: NonZeroU32,
    when_shut: u32,
}

/// The lower of each key's two bits.
const ACCESS_DISABLED: u32 = 0x5555_5555;

impl Key {
    fn new(number: u32, forbids: Forbids) -> Self {
        let others = NonZeroU32::MIN | !(3 << (2 * number));
        Self { others, when_shut: (forbids as u32) << (2 * number) }
    }

    /// The key is never freed: threads that once had it shut would otherwise meet it again as
    /// somebody else's.
    pub(crate) fn of_process(forbids: Forbids) -> Result<Self, NoKeys> {
        // Not a `OnceLock`, which a forked child could inherit half initialised.
        static KEYS: [AtomicU32; 2] = [const { AtomicU32::new(0) }; 2];
        let known = &KEYS[usize::from(forbids == Forbids::Writes)];
        static CPU_LACKS_KEYS: AtomicU32 = AtomicU32::new(0);
        if let Some(reason) = NoKeys::from_number(CPU_LACKS_KEYS.load(Relaxed)) {
            return Err(reason);
        }
        check_seccomp()?;
        if let taken @ 1.. = known.load(Relaxed) {
            return Ok(Self::new(taken, forbids));
        }
        // SAFETY: this changes only the rights of the key that it returns.
        let key = match unsafe { syscall(libc::SYS_pkey_alloc, &[0, forbids as usize]) } {
            Ok(key @ 1..) => key,
            refusal => {
                check_cpu().inspect_err(|&reason| CPU_LACKS_KEYS.store(reason as u32, Relaxed))?;
                let are_all_taken =
                    refusal.is_err_and(|error| error.raw_os_error() == Some(libc::ENOSPC));
                return Err(if are_all_taken { NoKeys::AllTaken } else { NoKeys::Seccomp });
            }
        };
        match known.compare_exchange(0, key as u32, Relaxed, Relaxed) {
            Ok(_) => Ok(Self::new(key as u32, forbids)),
            Err(winner) => {
                // SAFETY: no memory carries the key that lost the race.
                let _ = unsafe { syscall(libc::SYS_pkey_free, &[key]) };
                Ok(Self::new(winner, forbids))
            }
        }
    }

    pub(crate) fn number(self) -> usize {
        self.others.get().trailing_ones() as usize / 2
    }

    #[inline(always)]
    pub(crate) fn forbids(self) -> Forbids {
        if self.when_shut & ACCESS_DISABLED == 0 { Forbids::Writes } else { Forbids::Access }
    }

    /// Whether this thread may not even read.
    #[inline(always)]
    pub(crate) fn denies_reads(self) -> bool {
        let bits: u32;
        // SAFETY: a granted key proves that the instruction exists.
        unsafe { asm!("rdpkru", in("ecx") 0, out("eax") bits, out("edx") _, options(nostack)) };
        bits & !self.others.get() & ACCESS_DISABLED != 0
    }

    #[inline]
    pub(crate) fn open(self) {
        self.set_bits(0);
    }

    #[inline]
    pub(crate) fn shut(self) {
        self.set_bits(self.when_shut);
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
                others = in(reg) self.others.get(),
                bits = in(reg) bits,
                in("ecx") 0,
                out("eax") _,
                out("edx") _,
                options(nostack),
            );
        }
    }
}
