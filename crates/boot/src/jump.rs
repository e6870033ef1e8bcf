//! The jump from the running kernel into its successor. There is no way back from it.
//!
//! No firmware runs between the two kernels, so the running kernel has to act as the boot loader.
//! By the time of the jump it has a [`Loaded`]: the successor's image, its initrd and a page of
//! parameters, called `boot_params`, are in memory. What remains is to set up the CPU as Linux's
//! 64-bit boot protocol asks:
//!
//! - The CPU is in 64-bit mode, with interrupts off.
//! - The page tables map the image, `boot_params` and the command line at their physical addresses.
//! - The GDT has a flat code segment at selector 0x10, which is in `cs`, and a flat data segment at
//!   0x18, which is in `ds`, `es` and `ss`.
//! - `rsi` holds the address of `boot_params`, and execution starts 0x200 bytes into the image.
//!
//! `rsi` is also all that leads the successor to the handover. `boot_params` points to a list
//! called `setup_data`, and one entry of that list gives the addresses of the handover's root FDT
//! and of the scratch regions. The preserved pages themselves are not touched by the jump.
//!
//! # The trampoline
//!
//! The last instructions cannot run from the old kernel's image, for two reasons. The successor's
//! page tables need not map that image where it is running. And the jump may overwrite the image:
//! if scratch had no room for both kernels, the successor was *staged*, which means that it waits
//! in other pages and is copied into place only now. So those instructions, the *trampoline*, are
//! copied to a page that the loader has set aside, and finish there.
//!
//! # The transition tables
//!
//! The instruction after a write to CR3 is fetched through the new page tables, so code survives a
//! switch only at an address that both sets of tables map. The old tables and the successor's need
//! not have any executable address in common. So the trampoline goes through a third set, the
//! *transition tables*, in which every virtual page leads to the page with the copy. The copy lies
//! at the same offset in its page as the original does. After the first switch, the next
//! instruction therefore comes from the copy, whatever the address. The trampoline then jumps to
//! the copy's physical address, which the successor's tables map too, and switches again.

use core::arch::{asm, global_asm};

use baton_mem::PAGE_SIZE;

use crate::jump_check::JumpError;
use crate::loader::Loaded;

/// The trampoline is padded and aligned to this size, so it never crosses into a second page.
const TRAMPOLINE_SIZE: usize = 256;
/// The bits of CR4 that enable global pages, PCIDs and shadow stacks. With the first two, old
/// translations could outlast a write to CR3. A shadow stack would not be mapped after that write.
const CR4_TO_CLEAR: u32 = 1 << 7 | 1 << 17 | 1 << 23;

// The trampoline takes its arguments in these registers. All addresses are physical.
//
// rax  the root of the transition tables     rcx  the copy of the trampoline
// rdi  the root of the successor's tables    r11  the top of a stack
// r8   the list of copies, or 0              r9   boot_params
// rdx  the successor's entry point           r10  not 0 if the GDT and the IDT are to stay
global_asm!(
    r#"
    .pushsection .text.baton_trampoline, "ax"
    .balign {size}
    .global baton_trampoline
    .hidden baton_trampoline
baton_trampoline:
    // 1. Turn off interrupts, and the features that would get in the way of new page tables.
    cli
    mov rsi, cr4
    and esi, ~{cr4_to_clear}
    mov cr4, rsi

    // 2. Switch to the transition tables. From here on the instructions come from the copy, but
    //    still at the original's address. Jump to step 3 at the copy's physical address.
    mov cr3, rax
    add rcx, offset .Lbaton_step_3_offset
    jmp rcx

    // 3. Switch to the successor's tables, and to a stack that they map.
.Lbaton_step_3:
    mov cr3, rdi
    mov rsp, r11

    // 4. Replace the old kernel's descriptor tables, unless they are to stay. `lidt` and `lgdt`
    //    read a 2-byte limit and an 8-byte address, which are put together on the stack. The new
    //    IDT is empty, so a fault resets the machine and cannot run a handler that is gone.
    test r10, r10
    jnz .Lbaton_load_segments
    push 0
    push 0
    lidt [rsp]
    lea rax, [rip + .Lbaton_gdt]
    mov word ptr [rsp], 4 * 8 - 1
    mov [rsp + 2], rax
    lgdt [rsp]

    // 5. Load the data segment that the protocol asks for.
.Lbaton_load_segments:
    mov eax, 0x18
    mov ds, eax
    mov es, eax
    mov ss, eax

    // 6. Copy a staged successor into place, upwards and eight bytes at a time. Each entry of the
    //    list has four words: the next entry, the source, the destination and the number of bytes.
    //    Usually the successor is in place already, and the list is empty.
    cld
.Lbaton_next_copy:
    test r8, r8
    jz .Lbaton_enter
    mov rsi, [r8 + 8]
    mov rdi, [r8 + 16]
    mov rcx, [r8 + 24]
    shr rcx, 3
    rep movsq
    mov r8, [r8]
    jmp .Lbaton_next_copy

    // 7. Enter the successor with `boot_params` in `rsi`. No `mov` can load `cs`, but a far return
    //    pops both the entry point and the code segment.
.Lbaton_enter:
    mov rsi, r9
    push 0x10
    push rdx
    retfq

    // The GDT has two unused entries, then 64-bit code at 0x10 and data at 0x18.
    .balign 8
.Lbaton_gdt:
    .quad 0, 0, 0x00af9b000000ffff, 0x00cf93000000ffff

    // This pads the trampoline to its size, and fails to assemble if it is longer than that.
    .org baton_trampoline + {size}
    .set .Lbaton_step_3_offset, .Lbaton_step_3 - baton_trampoline
    .popsection
    "#,
    size = const TRAMPOLINE_SIZE,
    cr4_to_clear = const CR4_TO_CLEAR,
);

unsafe extern "C" {
    /// The machine code above, as bytes that can be copied.
    safe static baton_trampoline: [u8; TRAMPOLINE_SIZE];
}

impl Loaded {
    /// Starts the successor. If it gets a handover, the caller seals that first.
    ///
    /// # Panics
    /// With the text of a [`JumpError`], if the jump would end in a reset or lose the handover.
    ///
    /// # Safety
    /// 1. The CPU is in ring 0, no device does DMA, and any other CPU that runs uses only preserved
    ///    memory.
    /// 2. If the successor is staged, the scratch regions of its handover hold nothing that must
    ///    survive, because the jump overwrites them.
    pub unsafe fn jump(&mut self) -> ! {
        // SAFETY: the caller's promises are passed on.
        panic!("{}", unsafe { self.enter(false) })
    }

    /// Starts the successor like [`Self::jump`], but leaves the GDT and the IDT loaded. The
    /// caller's trap handlers then catch a successor that faults before it has handlers of its own.
    /// If they lie in an upper half of the address space that the successor's page tables share,
    /// they also catch an NMI at any point of the jump.
    ///
    /// # Safety
    /// 1. The terms of [`Self::jump`] hold.
    /// 2. The GDT has the boot protocol's segments, and the successor's page tables map all that
    ///    the descriptor tables lead to.
    pub unsafe fn jump_guarded(&mut self) -> ! {
        // SAFETY: the caller's promises are passed on.
        panic!("{}", unsafe { self.enter(true) })
    }

    /// Copies the trampoline and runs it. This function returns only if the jump is refused.
    ///
    /// # Safety
    /// 1. The terms of [`Self::jump`] hold, and with `keeps_idt` those of [`Self::jump_guarded`].
    pub(crate) unsafe fn enter(&mut self, keeps_idt: bool) -> JumpError {
        // The jump is refused if the handover is gone, or if the CPU cannot use the page tables.
        // SAFETY: the caller promises that the CPU is in ring 0.
        if let Err(error) = unsafe { self.check_jump() } {
            return error;
        }
        // The control pages are those that the loader has set aside for the jump. The first of them
        // is the page to which the transition tables lead.
        let offset = baton_trampoline.as_ptr().addr() % PAGE_SIZE as usize;
        self.control[0][offset..][..TRAMPOLINE_SIZE].copy_from_slice(&baton_trampoline);
        // Trap handlers that stay have to be mapped while the transition tables are in use, too.
        if keeps_idt && self.tables.shares_upper_half {
            self.transition.share_upper_half(self.tables.root_table());
        }
        // SAFETY: the successor's tables map the control pages, and all pages in the list of
        // copies. The caller promises that nothing else needs the running kernel.
        unsafe {
            asm!(
                "jmp baton_trampoline",
                in("rax") self.transition.root(),
                in("rcx") self.control[0].span().addr() + offset as u64,
                in("rdi") self.tables.root(),
                // After step 3 the transition tables are unused, so their root serves as the stack.
                in("r11") self.transition.root() + PAGE_SIZE,
                in("rdx") self.entry(),
                in("r8") self.copies,
                in("r9") self.boot_params(),
                in("r10") u64::from(keeps_idt),
                options(noreturn),
            )
        }
    }
}
