//! A few bytes for each thread, which a shared library reaches without a call into the dynamic linker.
//!
//! Rust's own thread variables always make that call. This one uses a TLS descriptor instead, which
//! costs a third as much, and which unlike the initial-exec model cannot make `dlopen` fail.

use std::arch::{asm, global_asm};
use std::cell::Cell;

/// It starts as zeros, and has no destructor, so it can be used at any time in its thread's life.
#[repr(C)]
pub struct ThreadState {
    /// Names the client that the thread last used.
    pub client: Cell<u64>,
    /// What that client keeps for this thread.
    pub session: Cell<*mut ()>,
    /// Zero until the thread has been given one.
    pub number: Cell<u16>,
    pub in_call: Cell<bool>,
    /// For the C library's account of the last failure.
    pub last_result: Cell<u32>,
}

/// Lends the variable its name, which differs between two versions of this crate in one program.
static NAME: u8 = 0;

global_asm!(
    ".pushsection .tbss,\"awT\",@nobits",
    ".balign 8",
    ".globl {name}.thread",
    ".hidden {name}.thread",
    ".type {name}.thread, @tls_object",
    "{name}.thread: .zero {bytes}",
    ".popsection",
    name = sym NAME,
    bytes = const size_of::<ThreadState>(),
);

impl ThreadState {
    /// The reference cannot leave its thread, since the type is not `Sync`.
    #[inline(always)]
    pub fn get() -> &'static Self {
        let state: *const Self;
        // SAFETY: this is the ABI's sequence, and zeros are a valid state. The descriptor's function
        // should change no register but `rax`. Before glibc 2.40 it may change the vector ones.
        unsafe {
            asm!(
                "leaq {name}.thread@tlsdesc(%rip), %rax",
                "call *{name}.thread@tlscall(%rax)",
                "addq %fs:0, %rax",
                name = sym NAME,
                out("rax") state,
                out("xmm0") _, out("xmm1") _, out("xmm2") _, out("xmm3") _,
                out("xmm4") _, out("xmm5") _, out("xmm6") _, out("xmm7") _,
                out("xmm8") _, out("xmm9") _, out("xmm10") _, out("xmm11") _,
                out("xmm12") _, out("xmm13") _, out("xmm14") _, out("xmm15") _,
                out("zmm16") _, out("zmm17") _, out("zmm18") _, out("zmm19") _,
                out("zmm20") _, out("zmm21") _, out("zmm22") _, out("zmm23") _,
                out("zmm24") _, out("zmm25") _, out("zmm26") _, out("zmm27") _,
                out("zmm28") _, out("zmm29") _, out("zmm30") _, out("zmm31") _,
                out("k1") _, out("k2") _, out("k3") _, out("k4") _,
                out("k5") _, out("k6") _, out("k7") _,
                options(att_syntax, pure, nomem),
            );
            &*state
        }
    }
}
