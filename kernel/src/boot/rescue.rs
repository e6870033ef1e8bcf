//! Starting in rescue mode, after the handover has been refused.
//!
//! A kernel that cannot read its handover does not know which pages hold data. If it used them, the
//! data would be lost for good. So it runs in scratch alone, and leaves all other memory untouched
//! for a kernel that does better, or until the user gives the data up.

use baton_kho::Refusal;
use baton_mem::{Memory, PageAllocator, Pages, SpanSet};
use baton_update::Arrived;
use log::warn;

use super::Boot;
use crate::println;

/// The memory that is sure to hold no data, and that this kernel is not using yet.
fn usable(boot: &Boot, refusal: &Refusal) -> SpanSet {
    let trusted = refusal.handover.as_ref().map(|handover| boot.empty_part_of(&handover.scratch));
    trusted.unwrap_or_default().without(boot.early.used().iter())
}

pub fn free_only_scratch(boot: &Boot, allocator: &mut PageAllocator<'_>, refusal: &Refusal) {
    for is_scratch in [false, true] {
        allocator.take_all(is_scratch);
    }
    for span in usable(boot, refusal).iter() {
        allocator.free(span);
    }
}

/// Gives all other memory an owner, so that `kho discard` can free it, and tells the user.
///
/// # Safety
/// 1. The allocator of `memory` has been through [`free_only_scratch`] with this `refusal`.
/// 2. It is called once.
pub unsafe fn hold_memory(boot: &Boot, memory: &'static Memory, refusal: Refusal) -> Arrived {
    println!("handover refused: {}", refusal.violation);
    warn!(
        "rescue mode: the memory that came in is untouched; `kexec FILE` passes it on, `kho discard` gives it up"
    );
    let unused = boot.ram.spans().clone().without(boot.early.used().iter());
    let rest = unused.without(usable(boot, &refusal).iter());
    // SAFETY: the allocator has never had these pages free, and the boot has not taken them.
    let pages = rest.iter().map(|span| unsafe { Pages::from_raw(memory, span) });
    Arrived::Refused(refusal, pages.collect())
}
