//! The process's one protection key, and the register that opens and shuts it.

use std::arch::asm;
use std::fmt;
use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

/// Why the gate cannot be used in this process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoKeys {
    Cpu,
    Kernel,
    /// `pkey_alloc` failed with this error number.
    Refused(i32),
    /// A shut key did not stop a system call.
    Ineffective,
}

impl fmt::Display for NoKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Cpu => {
                f.write_str("this CPU has no protection keys, or its hypervisor hides them")
            }
            Self::Kernel => f.write_str("the kernel has protection keys switched off"),
            Self::Refused(errno) => {
                write!(f, "no protection key was granted: {}", io::Error::from_raw_os_error(errno))
            }
            Self::Ineffective => f.write_str("protection keys failed their self-test"),
        }
    }
}

impl NoKeys {
    /// Narrows down a refusal. `cpuid` is slow in virtual machines, so only diagnosis asks it.
    pub fn diagnosed(self) -> Self {
        match raw_cpuid::CpuId::new().get_extended_feature_info() {
            Some(features) if features.has_ospke() => self,
            Some(features) if features.has_pku() => Self::Kernel,
            _ => Self::Cpu,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(u32);

impl Key {
    /// The key is never freed: threads that once had it shut would otherwise meet it again as
    /// somebody else's.
    pub(crate) fn of_process() -> Result<Self, NoKeys> {
        // Not a `OnceLock`, which a forked child could inherit half initialised.
        static KEY: AtomicU32 = AtomicU32::new(0);
        const DISABLE_ACCESS_AND_WRITE: u32 = 3;
        if let taken @ 1.. = KEY.load(SeqCst) {
            return Ok(Self(taken));
        }
        // SAFETY: this changes only the rights of the key that it returns.
        let key = unsafe { libc::syscall(libc::SYS_pkey_alloc, 0, DISABLE_ACCESS_AND_WRITE) };
        if key <= 0 {
            return Err(NoKeys::Refused(io::Error::last_os_error().raw_os_error().unwrap_or(0)));
        }
        match KEY.compare_exchange(0, key as u32, SeqCst, SeqCst) {
            Ok(_) => Ok(Self(key as u32)),
            Err(winner) => {
                // SAFETY: no memory carries the key that lost the race.
                unsafe { libc::syscall(libc::SYS_pkey_free, key) };
                Ok(Self(winner))
            }
        }
    }

    pub(crate) fn number(self) -> u32 {
        self.0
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
