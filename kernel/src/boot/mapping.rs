//! Leaving the loader's page tables for the kernel's own, which map all RAM at its own address.
//!
//! The loader's tables may lie in memory that this kernel will take for free, and they need not map all
//! of RAM. The new ones come from the arena inside the image, since no other memory is safe yet.

use baton_boot::paging::{Access, TableSource};
use baton_boot::{BootParams, firmware};
use baton_mem::{AllocError, DirectMap, EarlyAllocator, PAGE_SIZE, Size, Span, SpanSet};
use log::warn;

use crate::arch::trap::ResidentTables;
use crate::arch::{layout, paging};

/// This many pages at the bottom of the arena are not used for page tables. The tables of the 32-bit
/// entry may still be in use there, and the page allocator's metadata needs some room.
const SPARED_PAGES: u64 = 16;

/// What the kernel's page tables map.
pub struct Mapped {
    pub spans: SpanSet,
    /// The address from which RAM is not mapped, if there was no room for more tables.
    pub limit: Option<u64>,
}

/// Switches to the kernel's own page tables. The memory map in `params` is completed on the way.
pub fn map_all(
    params: &mut BootParams,
    resident: Option<ResidentTables>,
    early: &mut EarlyAllocator,
) -> Mapped {
    let (_, for_tables) = layout::arena().split_at(SPARED_PAGES);
    let mut source =
        || early.alloc(1, 1, for_tables).map(Span::start).ok_or(AllocError::OutOfMemory);
    let first = [Span::BELOW_4G, layout::image()].into_iter().collect();
    // SAFETY: the arena is part of the image, and each of its pages is handed out once.
    let spans =
        unsafe { paging::init(first, resident.map(ResidentTables::root_table), &mut source) };
    let mut mapped = Mapped { spans: spans.expect("the arena holds those tables"), limit: None };
    mapped.add_high_memory(params, &mut source);

    // The rest of a long memory map comes as `setup_data`, which may itself lie in high memory.
    // SAFETY: it is all mapped, and nothing is written meanwhile.
    let physical = unsafe { DirectMap::new(0, &mapped.spans) };
    if let Err(warning) = firmware::complete_e820(params, &physical) {
        warn!("{warning}");
    }
    if params.header.setup_data != 0 {
        mapped.add_high_memory(params, &mut source);
    }
    if let Some(limit) = mapped.limit {
        warn!(
            "ignoring RAM above {}: there is no room for its page tables on a CPU without pages of 1 GiB",
            Size(limit)
        );
    }
    mapped
}

impl Mapped {
    /// Maps what lies above 4 GiB. It goes in steps, so that it can stop where the tables run out.
    fn add_high_memory(&mut self, params: &BootParams, source: TableSource<'_>) {
        const STEP_PAGES: u64 = (16 << 30) / PAGE_SIZE;
        // The null page and the stacks' guards are left out on purpose.
        let high = params.mapped().without([Span::BELOW_4G, layout::image()]);
        let missing = high.without(self.spans.iter());
        self.limit = None;
        for mut rest in missing.iter() {
            while !rest.is_empty() {
                let step;
                (step, rest) = rest.split_at(STEP_PAGES - rest.start().number() % STEP_PAGES);
                let outcome = paging::with_tables(|tables| {
                    tables.map(step.addr(), step, Access::Data, source)
                });
                if outcome.is_err() {
                    self.limit = Some(step.addr());
                    return;
                }
                self.spans.add(step);
            }
        }
    }
}
