//! The point of no return: entering a kernel by the 64-bit boot protocol.

use core::arch::{asm, global_asm};

use crate::loader::Loaded;

// The trampoline runs from a copy in the first control page, with its stack at the end of that
// page, so it survives the copies that overwrite the kernel it came from.
//
// r8: the list of copies    r9: boot_params    rdx: the entry point
// r10: not 0 if the descriptor tables are to stay
global_asm!(
    r#"
    .pushsection .rodata.baton_trampoline, "a"
    .balign 8
    .global baton_trampoline, baton_trampoline_end
    .hidden baton_trampoline, baton_trampoline_end
baton_trampoline:
    lea rsp, [rip + baton_trampoline + 4096]
    test r10, r10
    jnz 4f
    push 0
    push 0
    lidt [rsp]
    lea rax, [rip + 5f]
    mov word ptr [rsp], 4 * 8 - 1
    mov [rsp + 2], rax
    lgdt [rsp]
4:  mov eax, 0x18
    mov ds, eax
    mov es, eax
    mov ss, eax
    cld
2:  test r8, r8
    jz 3f
    mov rsi, [r8 + 8]
    mov rdi, [r8 + 16]
    mov rcx, [r8 + 24]
    shr rcx, 3
    rep movsq
    mov r8, [r8]
    jmp 2b
3:  mov rsi, r9
    push 0x10
    push rdx
    retfq
    .balign 8
5:  .quad 0, 0, 0x00af9b000000ffff, 0x00cf93000000ffff
baton_trampoline_end:
    .popsection
    "#
);

unsafe extern "C" {
    safe static baton_trampoline: [u8; 0];
    safe static baton_trampoline_end: [u8; 0];
}

impl Loaded {
    /// Starts the successor.
    ///
    /// # Safety
    /// 1. This is ring 0, no device does DMA, and any other CPU that runs keeps to preserved memory.
    /// 2. The calling code is mapped at the same address in the successor's page tables.
    /// 3. If the successor is staged, scratch holds nothing that must survive.
    pub unsafe fn jump(&mut self) -> ! {
        // SAFETY: the caller's promises are passed on.
        unsafe { self.enter(false) }
    }

    /// The same, but the descriptor tables stay loaded, so that they catch the successor's faults.
    ///
    /// # Safety
    /// 1. The terms of [`Self::jump`] hold.
    /// 2. The GDT has the boot protocol's segments, and the successor's page tables map all that
    ///    the descriptor tables lead to.
    pub unsafe fn jump_guarded(&mut self) -> ! {
        // SAFETY: the caller's promises are passed on.
        unsafe { self.enter(true) }
    }

    /// # Safety
    /// 1. The terms of [`Self::jump`] hold, or those of [`Self::jump_guarded`] if it `keeps_tables`.
    unsafe fn enter(&mut self, keeps_tables: bool) -> ! {
        let len = baton_trampoline_end.as_ptr().addr() - baton_trampoline.as_ptr().addr();
        // SAFETY: the two symbols enclose the trampoline, which is read-only data.
        self.control[0][..len].copy_from_slice(unsafe {
            core::slice::from_raw_parts(baton_trampoline.as_ptr(), len)
        });
        // SAFETY: the new tables map this code, the trampoline and all that the list of copies names.
        unsafe {
            asm!(
                "cli",
                "mov cr3, rax",
                "jmp rcx",
                in("rax") self.tables.root(),
                in("rcx") self.control[0].span().addr(),
                in("rdx") self.entry(),
                in("r8") self.copies,
                in("r9") self.boot_params(),
                in("r10") u64::from(keeps_tables),
                options(noreturn),
            )
        }
    }
}
