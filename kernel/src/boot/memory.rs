//! Building the page allocator around whatever was handed over.
//!
//! The allocator needs memory for its own bitmaps, which is its *metadata*, before it can hand any
//! out. It gets that from the *early allocator*, a short list of ranges that are known to hold no
//! data: first the *arena*, which is nearly 1 MiB inside the kernel's image, and then scratch. So nothing
//! outside scratch is written before the handover has been validated.

use alloc::boxed::Box;

use baton_kho::{Arrival, Refusal, Validated};
use baton_mem::{DirectMap, Memory, PageAllocator, Scratch};

use super::origin::{Found, Origin};
use super::{Boot, rescue, scratch};
use crate::hop::{HopData, Phase};

/// Returns the running page allocator, and the handover that it has been built around.
///
/// `origin` is the loader, unless the predecessor has crashed.
pub fn start(
    boot: &mut Boot,
    hop: &mut HopData,
    origin: &mut dyn Origin,
) -> (&'static Memory, Found<Validated>) {
    let readable = boot.readable();
    // SAFETY: all of it is mapped, and the validation copies whatever it keeps.
    let physical = &unsafe { DirectMap::new(0, &readable) };

    // Find the scratch regions and the root FDT. This calls `Arrival::read`.
    let found: Found<Arrival> = origin.find(boot, physical);
    hop.end(Phase::Validate);

    // Make an allocator in which all RAM is free, except for this kernel and its early allocations.
    let scratch = choose_scratch(boot, &found);
    let metadata = scratch::alloc_metadata(boot, &scratch);
    let mut allocator = PageAllocator::new(&boot.ram, &scratch, &boot.used, metadata);
    hop.end(Phase::Allocator);

    // Walk the radix tree, and take each preserved block out of the allocator.
    let validate = |arrival: Arrival| arrival.validate(physical, &boot.ram, &mut allocator);
    let mut found = found.and_then(|arrival| arrival.map(validate).transpose());
    origin.keep(boot, physical, &mut allocator, &mut found);
    if let Err(refusal) = &found {
        // Nobody knows which pages hold data, so only scratch stays free.
        rescue::free_only_scratch(boot, &mut allocator, refusal);
    }
    hop.end(Phase::Validate);

    // SAFETY: RAM is mapped at its own address, and no page that may hold data is free.
    let memory = unsafe { Memory::new(allocator, boot.ram.clone(), scratch, 0) };
    (Box::leak(Box::new(memory)), found)
}

/// A successor keeps the scratch regions of its predecessor, since they are the only memory that is
/// sure to hold nothing preserved. That is why a chain of kexecs can go on without end. This function
/// also gives the early allocator the memory that it may use.
fn choose_scratch(boot: &mut Boot, found: &Found<Arrival>) -> Scratch {
    let handover = match found {
        Ok(Some(arrival)) => arrival.handover(),
        Err(Refusal { handover: Some(handover), .. }) => handover,
        Ok(None) => return scratch::at_cold_boot(boot),
        // The list of regions is damaged, so this plans new ones. They may hold data, and stay unused
        // unless the user gives the handover up with `kho discard`. Only the arena is safe until then.
        Err(_) => return scratch::plan(boot),
    };
    // This is what scratch is for: it is safe to allocate from before the radix tree has been read.
    // The early allocator knows already where this kernel's image and initrd lie, and avoids them.
    for span in boot.empty_part_of(&handover.scratch).iter() {
        boot.early.offer(span);
    }
    handover.scratch.clone()
}
