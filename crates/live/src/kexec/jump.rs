//! The point of no return.
//!
//! The successor may be linked at the very addresses of the running kernel. So the trampoline has a
//! copy in scratch, at the same offset in its page, and it first switches to the *transition_root*: page
//! tables in which every address leads to that page. From there it goes to the address that the
//! page has for the successor, and switches again.

use core::arch::{asm, global_asm};

use super::tables::{Mapping, Tables};
use crate::area::{Area, PAGE};
use crate::error::Error;
use crate::paging::{PRESENT, WRITABLE};

const LEVELS: u64 = 4;
/// The trampoline's page and the transition_root.
pub const SIZE: u64 = (1 + LEVELS) * PAGE;
const TRAMPOLINE_SIZE: usize = 512;

/// Global pages, UMIP, PCIDs, SMEP, SMAP, protection keys and shadow stacks: off on a cold boot.
const CR4_OFF: u32 = 1 << 7 | 1 << 11 | 1 << 17 | 1 << 20 | 1 << 21 | 1 << 22 | 1 << 23;
const CR0_TASK_SWITCHED: u32 = 3;
const CR0_WRITE_PROTECT: u32 = 16;
const EFER: u32 = 0xc000_0080;
const EFER_NO_EXECUTE: u32 = 11;
const FS_BASE: u32 = 0xc000_0100;

// r8: the transition_root     r9: the copy, as the successor has it     r10: the successor's tables
// r11: its stack     rsi: its entry point                      rdi: its BootInfo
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

    // No IDT, and a GDT like the bootloader's.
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
    // The bases of FS and GS, and the one that SWAPGS brings in.
    mov ecx, {fs_base}
    wrmsr
    inc ecx
    wrmsr
    inc ecx
    wrmsr

    // As if it were called, with no flag set and no frame to return to.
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

pub struct Trampoline {
    /// The root of the transition_root.
    transition_root: u64,
    /// Where the successor's tables have the copy.
    virt: u64,
}

/// Writes the copy and the transition_root to `area`, and maps the copy at `virt`.
pub fn prepare(
    mut area: Area<'_>,
    tables: &mut Tables<'_>,
    virt: u64,
) -> Result<Trampoline, Error> {
    let page = area.split_off(PAGE);
    let offset = baton_live_trampoline.as_ptr().addr() % PAGE as usize;
    page.bytes[offset..][..TRAMPOLINE_SIZE].copy_from_slice(&baton_live_trampoline);
    let mut transition_root = page.addr;
    for _ in 0..LEVELS {
        let table = area.split_off(PAGE);
        let entry = core::mem::replace(&mut transition_root, table.addr) | WRITABLE | PRESENT;
        table.into_words().fill(entry);
    }
    tables.map(Mapping { what: "GDT", virt, frames: page.range(), flags: 0 })?;
    Ok(Trampoline { transition_root, virt: virt + offset as u64 })
}

pub struct Jump {
    pub trampoline: Trampoline,
    /// The successor's page tables. The other addresses are as those have them.
    pub root: u64,
    pub stack_top: u64,
    pub entry: u64,
    pub boot_info: u64,
}

impl Jump {
    /// # Safety
    /// 1. Scratch is as it was loaded, and the terms of [`Successor::jump`](crate::Successor::jump) hold.
    pub unsafe fn run(&self) -> ! {
        // SAFETY: the caller vouches for it.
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
