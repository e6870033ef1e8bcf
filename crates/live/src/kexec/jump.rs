//! The jump from the running kernel into its successor.
//!
//! The code that switches page tables has to be mapped at the same address before and after the
//! switch. That is hard here, because the successor may be linked at the very addresses of the
//! running kernel. So a small piece of code, the *trampoline*, is copied to a page of scratch, at
//! the same offset in the page as the original. It switches in two steps.
//!
//! First it loads the *transition tables*, which map every virtual page to that one page. The next
//! instruction is then fetched from the copy, wherever the original was. The copy jumps to the
//! address at which the successor's tables map it, and from there it can safely load those tables.

use core::arch::{asm, global_asm};

use super::tables::{Mapping, Tables};
use crate::area::{Area, PAGE};
use crate::error::Error;
use crate::paging::{PRESENT, WRITABLE};

const LEVELS: u64 = 4;
/// The scratch that the jump needs: a page for the trampoline, and a transition table for each
/// level.
pub const SIZE: u64 = (1 + LEVELS) * PAGE;
const TRAMPOLINE_SIZE: usize = 512;

/// The bits of CR4 that are off after a cold boot, and that the running kernel may have set: global
/// pages, UMIP, PCIDs, SMEP, SMAP, protection keys and shadow stacks.
const CR4_OFF: u32 = 1 << 7 | 1 << 11 | 1 << 17 | 1 << 20 | 1 << 21 | 1 << 22 | 1 << 23;
const CR0_TASK_SWITCHED: u32 = 3;
const CR0_WRITE_PROTECT: u32 = 16;
const EFER: u32 = 0xc000_0080;
const EFER_NO_EXECUTE: u32 = 11;
const FS_BASE: u32 = 0xc000_0100;

// The trampoline gets the root of the transition tables in r8, and the address of its copy under
// the successor's tables in r9. The successor's root table is in r10, the top of its stack in r11,
// its entry point in rsi, and its `BootInfo` in rdi.
global_asm!(
    r#"
    .pushsection .text.baton_live_trampoline, "ax"
    .balign {size}
    .global baton_live_trampoline
    .hidden baton_live_trampoline
baton_live_trampoline:
    cli
    mov rax, cr4
    and eax, ~{cr4_off}
    mov cr4, rax
    mov rax, cr0
    btr eax, {task_switched}
    bts eax, {write_protect}
    mov cr0, rax
    mov ecx, {efer}
    rdmsr
    bts eax, {no_execute}
    wrmsr

    mov cr3, r8
    add r9, offset .Lbaton_live_switched
    jmp r9
2:  mov cr3, r10

    // Load an empty IDT, and a GDT like the bootloader's.
    mov rsp, r11
    push 0
    push 0
    lidt [rsp]
    lea rax, [rip + 3f]
    mov word ptr [rsp], 3 * 8 - 1
    mov [rsp + 2], rax
    lgdt [rsp]
    mov eax, 0x10
    mov ds, eax
    mov es, eax
    mov ss, eax
    xor eax, eax
    xor edx, edx
    mov fs, eax
    mov gs, eax
    // Clear the bases of FS and GS, and the base that SWAPGS brings in.
    mov ecx, {fs_base}
    wrmsr
    inc ecx
    wrmsr
    inc ecx
    wrmsr

    // Enter the successor as if it were called, with no flag set and a return address of 0.
    mov rsp, r11
    xor ebp, ebp
    push 0
    push 0
    popfq
    push 0x08
    push rsi
    retfq
    .balign 8
3:  .quad 0, 0x00af9b000000ffff, 0x00cf93000000ffff
    .org baton_live_trampoline + {size}
    .set .Lbaton_live_switched, 2b - baton_live_trampoline
    .popsection
    "#,
    size = const TRAMPOLINE_SIZE,
    cr4_off = const CR4_OFF,
    task_switched = const CR0_TASK_SWITCHED,
    write_protect = const CR0_WRITE_PROTECT,
    efer = const EFER,
    no_execute = const EFER_NO_EXECUTE,
    fs_base = const FS_BASE,
);

unsafe extern "C" {
    safe static baton_live_trampoline: [u8; TRAMPOLINE_SIZE];
}

/// The addresses that the trampoline needs to reach its own copy.
pub struct Trampoline {
    /// The physical address of the root of the transition tables.
    transition_root: u64,
    /// The virtual address of the copy under the successor's tables.
    virt: u64,
}

/// Writes the trampoline's copy and the transition tables to `area`, and maps the copy's page at
/// `virt` in the successor's `tables`.
pub fn prepare(
    mut area: Area<'_>,
    tables: &mut Tables<'_>,
    virt: u64,
) -> Result<Trampoline, Error> {
    let page = area.split_off(PAGE);
    let offset = baton_live_trampoline.as_ptr().addr() % PAGE as usize;
    page.bytes[offset..][..TRAMPOLINE_SIZE].copy_from_slice(&baton_live_trampoline);
    // The tables are built from the bottom up. All entries of each one point to the page before it.
    let mut transition_root = page.addr;
    for _ in 0..LEVELS {
        let table = area.split_off(PAGE);
        let entry = core::mem::replace(&mut transition_root, table.addr) | WRITABLE | PRESENT;
        table.into_words().fill(entry);
    }
    tables.map(Mapping { what: "GDT", virt, frames: page.range(), flags: 0 })?;
    Ok(Trampoline { transition_root, virt: virt + offset as u64 })
}

/// The values that the trampoline gets in registers.
pub struct Jump {
    pub trampoline: Trampoline,
    /// The physical address of the successor's root table. The fields below are virtual addresses
    /// under that table.
    pub root: u64,
    pub stack_top: u64,
    pub entry: u64,
    pub boot_info: u64,
}

impl Jump {
    /// # Safety
    /// 1. Scratch has not changed since the load.
    /// 2. The conditions of [`Successor::jump`](crate::Successor::jump) hold.
    pub unsafe fn run(&self) -> ! {
        // SAFETY: the caller promises that scratch holds the successor, and that nothing else runs.
        unsafe {
            asm!(
                "jmp {}",
                sym baton_live_trampoline,
                in("r8") self.trampoline.transition_root,
                in("r9") self.trampoline.virt,
                in("r10") self.root,
                in("r11") self.stack_top,
                in("rsi") self.entry,
                in("rdi") self.boot_info,
                options(noreturn),
            )
        }
    }
}
