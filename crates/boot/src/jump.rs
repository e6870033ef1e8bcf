//! The point of no return: entering a kernel by the 64-bit boot protocol.

use core::arch::x86_64::__cpuid;
use core::arch::{asm, global_asm};

use baton_mem::PAGE_SIZE;

use crate::loader::Loaded;

const TRAMPOLINE_SIZE: usize = 256;
/// Global pages, PCIDs and shadow stacks would outlast the switch of page tables.
const CR4_LINGERING: u32 = 1 << 7 | 1 << 17 | 1 << 23;
const CR4_FIVE_LEVELS: u64 = 1 << 12;

// The successor's page tables need not map this code where it is linked. So the trampoline has a
// copy in a control page, at the same offset, and it first switches to the bridge: page tables in
// which every address leads to that page. From there it goes to the copy's own address, which the
// successor's tables do map. The copy also survives when the kernel it came from is overwritten.
//
// rax: the bridge            rcx: the copy      rdi: the successor's tables    r11: a stack
// r8: the list of copies     r9: boot_params    rdx: the entry point
// r10: not 0 if the descriptor tables are to stay
global_asm!(
    r#"
    .pushsection .text.baton_trampoline, "ax"
    .balign {size}
    .global baton_trampoline
    .hidden baton_trampoline
baton_trampoline:
    cli
    mov rsi, cr4
    and esi, ~{lingering}
    mov cr4, rsi
    mov cr3, rax
    add rcx, offset .Lbaton_across
    jmp rcx
6:  mov cr3, rdi
    mov rsp, r11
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
    .org baton_trampoline + {size}
    .set .Lbaton_across, 6b - baton_trampoline
    .popsection
    "#,
    size = const TRAMPOLINE_SIZE,
    lingering = const CR4_LINGERING,
);

unsafe extern "C" {
    safe static baton_trampoline: [u8; TRAMPOLINE_SIZE];
}

/// Why a successor cannot be entered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum JumpError {
    /// The request had no handover, another one, or other scratch regions.
    #[error("the successor was not loaded with this handover as it now stands")]
    OtherHandover,
    /// The `Outgoing` that the request named is gone.
    #[error("the Outgoing has been dropped before the jump")]
    HandoverDropped,
    /// The request's `paging` is not that of the CPU.
    #[error("the successor was loaded for another paging mode than the CPU has")]
    PagingMode,
    /// The handover is damaged.
    #[error(transparent)]
    Seal(#[from] baton_kho::Error),
}

impl Loaded {
    /// Starts the successor. With a handover, [`Self::hand_over`] is harder to get wrong.
    ///
    /// # Panics
    /// With the text of a [`JumpError`], where the jump would end in a reset or lose the handover.
    ///
    /// # Safety
    /// 1. This is ring 0, no device does DMA, and any other CPU that runs keeps to preserved memory.
    /// 2. If the successor is staged, scratch holds nothing that must survive.
    pub unsafe fn jump(&mut self) -> ! {
        // SAFETY: the caller's promises are passed on.
        panic!("{}", unsafe { self.enter(false) })
    }

    /// The same, but the descriptor tables stay loaded, so that they catch the successor's faults.
    /// If they lie in an upper half that is shared, they catch an NMI at any point of the jump too.
    ///
    /// # Safety
    /// 1. The terms of [`Self::jump`] hold.
    /// 2. The GDT has the boot protocol's segments, and the successor's page tables map all that
    ///    the descriptor tables lead to.
    pub unsafe fn jump_guarded(&mut self) -> ! {
        // SAFETY: the caller's promises are passed on.
        panic!("{}", unsafe { self.enter(true) })
    }

    /// # Safety
    /// 1. The terms of [`Self::jump`] hold, or those of [`Self::jump_guarded`] if it `keeps_tables`.
    pub(crate) unsafe fn enter(&mut self, keeps_tables: bool) -> JumpError {
        if self.is_handover_dropped() {
            return JumpError::HandoverDropped;
        }
        let cr4: u64;
        // SAFETY: this is ring 0.
        unsafe { asm!("mov {}, cr4", out(reg) cr4) };
        let has_giant_pages = || __cpuid(0x8000_0001).edx & 1 << 26 != 0;
        let mode = self.tables.mode;
        if mode.five_levels != (cr4 & CR4_FIVE_LEVELS != 0)
            || (mode.giant_pages && !has_giant_pages())
        {
            return JumpError::PagingMode;
        }

        let start = baton_trampoline.as_ptr().addr();
        let offset = start % PAGE_SIZE as usize;
        self.control[0][offset..][..TRAMPOLINE_SIZE].copy_from_slice(&baton_trampoline);
        if keeps_tables && self.tables.shares_upper_half {
            self.transition.share_upper_half(self.tables.root_table());
        }
        // SAFETY: the successor's tables map the control pages, and all that the list of copies names.
        unsafe {
            asm!(
                "jmp baton_trampoline",
                in("rax") self.transition.root(),
                in("rcx") self.control[0].span().addr() + offset as u64,
                in("rdi") self.tables.root(),
                // Once the bridge is crossed, its root is free.
                in("r11") self.transition.root() + PAGE_SIZE,
                in("rdx") self.entry(),
                in("r8") self.copies,
                in("r9") self.boot_params(),
                in("r10") u64::from(keeps_tables),
                options(noreturn),
            )
        }
    }
}
