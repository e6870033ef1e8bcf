//! The kernel's page tables. They map physical memory at its own address.

use core::arch::x86_64::__cpuid;

use baton_boot::paging::{Access, Mode, PageTables, TableSource};
use baton_mem::{AllocError, SpanSet};
use spin::Once;
use spin::mutex::SpinMutex;
use x86_64::registers::control::{Cr0, Cr0Flags, Cr4, Cr4Flags, Efer, EferFlags};

use super::layout;

static TABLES: Once<SpinMutex<PageTables>> = Once::new();

/// The paging mode that the CPU is in.
pub fn mode() -> Mode {
    Mode {
        five_levels: Cr4::read_raw() & Cr4Flags::L5_PAGING.bits() != 0,
        giant_pages: __cpuid(0x8000_0001).edx & 1 << 26 != 0,
    }
}

/// Whether pages can be kept from being executed.
pub fn has_no_execute() -> bool {
    __cpuid(0x8000_0001).edx & 1 << 20 != 0
}

/// Switches to the kernel's own page tables, which map `memory` but for the null page and the stacks'
/// guard pages, and returns what they map. They share the upper half of the root table `upper_half`.
///
/// # Safety
/// 1. `source` gives pages that nothing else uses.
/// 2. `memory` includes those pages and the image.
pub unsafe fn init(
    memory: SpanSet,
    upper_half: Option<&[u64; 512]>,
    source: TableSource<'_>,
) -> Result<SpanSet, AllocError> {
    let memory = memory.without([layout::NULL_PAGE]).without(layout::guards());
    // SAFETY: the caller vouches for the pages, and memory is identity-mapped before and after.
    let mut tables = unsafe { PageTables::new(mode(), 0, source) }?;
    if let Some(root) = upper_half {
        tables.share_upper_half(root);
    }
    // Whatever is mapped first keeps its access.
    let image = [(layout::code(), Access::Code), (layout::rodata(), Access::ReadOnly)];
    for (span, access) in image.into_iter().chain(memory.iter().map(|span| (span, Access::Data))) {
        tables.map(span.addr(), span, access, source)?;
    }
    // SAFETY: the new tables map the running code and all its data at the same addresses.
    unsafe {
        Efer::update(|flags| flags.insert(EferFlags::NO_EXECUTE_ENABLE));
        core::arch::asm!("mov cr3, {}", in(reg) tables.root());
        Cr0::update(|flags| flags.insert(Cr0Flags::WRITE_PROTECT));
    }
    TABLES.call_once(|| SpinMutex::new(tables));
    Ok(memory)
}

/// Lets `change` work on the kernel's page tables.
pub fn with_tables<T>(change: impl FnOnce(&mut PageTables) -> T) -> T {
    change(&mut TABLES.get().expect("paging is set up first").lock())
}

/// Whether any page is both writable and executable.
pub fn has_writable_code() -> bool {
    with_tables(PageTables::has_writable_code)
}
