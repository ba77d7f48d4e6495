use std::io;
use std::marker::PhantomData;
use std::ops::Range;

use kv_heap::syscall::syscall;
use kv_heap::{Mapping, NoKeys, Region};

use crate::key::{Forbids, Key};
use crate::{Buffer, ranges};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gate(Option<Key>);

/// Proof that this thread has the gate open. Dropping it shuts the gate, in a panic too.
pub struct Inside<'g> {
    gate: &'g Gate,
    _this_thread: PhantomData<*const ()>,
}

/// Lists a mapping as protected until dropped.
pub struct Protected(Mapping);

impl Gate {
    /// Protects nothing.
    pub const ABSENT: Self = Self(None);

    /// A gate on the process's key, tested to work.
    pub fn with_keys() -> Result<Self, NoKeys> {
        Self::forbidding(Forbids::Access)
    }

    pub fn forbidding(forbids: Forbids) -> Result<Self, NoKeys> {
        let gate = Self(Some(Key::of_process(forbids)?));
        let buffer = Buffer::new(gate, 1).map_err(|_| NoKeys::Ineffective)?;
        let is_allowed = || {
            let address = buffer.start().expose_provenance();
            // SAFETY: the kernel reads an empty path from the zeroed buffer, or writes our signal
            // mask to it, or reports a fault.
            let result = unsafe {
                match forbids {
                    Forbids::Access => {
                        syscall(libc::SYS_openat, &[libc::AT_FDCWD as usize, address])
                    }
                    Forbids::Writes => syscall(libc::SYS_rt_sigprocmask, &[0, 0, address, 8]),
                }
            };
            result.err().and_then(|error| error.raw_os_error()) != Some(libc::EFAULT)
        };
        if gate.pass(|_| is_allowed()) && !is_allowed() {
            Ok(gate)
        } else {
            Err(NoKeys::Ineffective)
        }
    }

    /// The same for libkv's own programs, which have no setting but `KV_GATE`.
    pub fn unless_turned_off() -> Result<Self, NoKeys> {
        match std::env::var_os("KV_GATE") {
            Some(setting) if setting == "off" => Err(NoKeys::TurnedOff),
            _ => Self::with_keys(),
        }
    }

    pub fn has_keys(self) -> bool {
        self.0.is_some()
    }

    #[inline(always)]
    pub fn lets_reads_through(self) -> bool {
        self.0.is_some_and(|key| key.forbids() == Forbids::Writes)
    }

    /// As [`Gate::pass`], for work that changes no protected memory.
    #[inline(always)]
    pub fn pass_to_read<T>(&self, work: impl FnOnce() -> T) -> T {
        let _inside = self.for_reading().open();
        work()
    }

    /// As [`Gate::attempt`], for work that changes no protected memory.
    #[inline(always)]
    pub fn attempt_to_read<T>(&self, work: impl FnOnce() -> Option<T>) -> Option<T> {
        let inside = self.for_reading().open();
        kv_heap::leave_apart(inside, work())
    }

    /// The gate that is left to pass, for a read.
    #[inline(always)]
    fn for_reading(&self) -> &Self {
        match self.0 {
            Some(key) if key.forbids() == Forbids::Writes => {
                // Signal handlers, and threads that are older than the key, start with no access.
                if key.denies_reads() {
                    key.shut();
                }
                &Self::ABSENT
            }
            _ => self,
        }
    }

    /// Runs `work` with protected memory accessible to this thread. `work` must not pass again,
    /// call application code or start a thread, which would inherit the open key.
    #[inline(always)]
    pub fn pass<T>(&self, work: impl FnOnce(&Inside<'_>) -> T) -> T {
        work(&self.open())
    }

    /// The same for work that nearly always succeeds, whose success is then not looked at twice.
    #[inline(always)]
    pub fn attempt<T>(&self, work: impl FnOnce(&Inside<'_>) -> Option<T>) -> Option<T> {
        let inside = self.open();
        let outcome = work(&inside);
        kv_heap::leave_apart(inside, outcome)
    }

    #[inline(always)]
    fn open(&self) -> Inside<'_> {
        if let Some(key) = self.0 {
            key.open();
        }
        Inside { gate: self, _this_thread: PhantomData }
    }

    pub fn protect(self, mapping: &Mapping) -> io::Result<Protected> {
        self.enclose(mapping.region(), mapping.size(), mapping.access().protection())?;
        Ok(Protected(mapping.clone()))
    }

    /// Gives the first `len` bytes of the region this protection and our key, and lists it.
    pub(crate) fn enclose(self, region: &Region, len: usize, protection: i32) -> io::Result<()> {
        debug_assert!(len <= region.addresses().len());
        let (start, protection) = (region.start().addr(), protection as usize);
        // SAFETY: the region's owner asks for this, and accesses it only inside the gate.
        unsafe {
            match self.0 {
                Some(key) => {
                    syscall(libc::SYS_pkey_mprotect, &[start, len, protection, key.number()])
                }
                None => syscall(libc::SYS_mprotect, &[start, len, protection]),
            }
        }
        .map_err(|error| match error.raw_os_error() {
            Some(libc::ENOMEM) => io::Error::new(
                error.kind(),
                "cannot get a private buffer; see RLIMIT_DATA (ulimit -d) and vm.max_map_count",
            ),
            _ => error,
        })?;
        ranges::mark(region.addresses(), true);
        Ok(())
    }
}

pub(crate) fn release(addresses: Range<usize>) {
    ranges::mark(addresses, false);
}

impl Drop for Inside<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(key) = self.gate.0 {
            key.shut();
        }
    }
}

impl Drop for Protected {
    fn drop(&mut self) {
        release(self.0.region().addresses());
    }
}
