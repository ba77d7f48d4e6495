use std::ffi::CStr;
use std::fmt;

/// Why a process has no protection key. The numbers are part of the heap's list of clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoKeys {
    Cpu = 1,
    Kernel = 2,
    Seccomp = 3,
    AllTaken = 4,
    /// A shut key did not stop a system call.
    Ineffective = 5,
    TurnedOff = 6,
}

impl NoKeys {
    pub fn from_number(number: u32) -> Option<Self> {
        [Self::Cpu, Self::Kernel, Self::Seccomp, Self::AllTaken, Self::Ineffective, Self::TurnedOff]
            .into_iter()
            .find(|&reason| reason as u32 == number)
    }

    pub fn as_str(self) -> &'static str {
        self.as_c_str().to_str().unwrap_or_default()
    }

    pub fn as_c_str(self) -> &'static CStr {
        match self {
            Self::Cpu => c"this CPU has no protection keys, or its hypervisor hides them",
            Self::Kernel => c"the kernel has protection keys switched off",
            Self::Seccomp => {
                c"a seccomp filter rules out protection keys (in systemd, allow @pkey in SystemCallFilter)"
            }
            Self::AllTaken => c"the program has taken all protection keys for itself",
            Self::Ineffective => c"protection keys failed their self-test",
            Self::TurnedOff => c"the gate is turned off, by KV_GATE=off or the program's own setting",
        }
    }
}

impl fmt::Display for NoKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
