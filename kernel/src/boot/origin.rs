//! Where the data that a kernel starts with comes from.
//!
//! As a rule the loader has attached a handover to `boot_params`, and that is all. But a kernel that
//! crashes attaches nothing, and its data has to be found in another way. The boot takes the same
//! steps in both cases. An [`Origin`] only says where the handover is, and what else has to be kept.

use alloc::boxed::Box;

use baton_kho::{Arrival, Refusal, SealState, Validated};
use baton_mem::{Memory, PageAllocator, PhysMemory};
use baton_update::Files;

use super::Boot;
use crate::arch::trap::ResidentTables;
use crate::participants::ByType;

/// A handover as far as it has been checked. `Ok(None)` means that there is none.
pub type Found<T> = Result<Option<T>, Refusal>;

/// The origin of a kernel that has got nothing but what its loader has passed on.
pub struct FromLoader;

impl Origin for FromLoader {}

/// The methods come in the order of the boot, and the defaults are those of [`FromLoader`].
#[expect(unused_variables, reason = "the names are for those who implement it")]
pub trait Origin {
    /// A GDT and an IDT that the predecessor has left loaded, and that have to stay so.
    fn resident_tables(&self) -> Option<ResidentTables> {
        None
    }

    /// Finds the handover. There is no page allocator yet.
    fn find(&mut self, boot: &mut Boot, physical: &dyn PhysMemory) -> Found<Arrival> {
        let mut found = Arrival::read(physical, &boot.ram, boot.params.header.setup_data.get());
        // Only a handover from Linux has no seal.
        if let Ok(Some(arrival)) = &mut found
            && arrival.seal_state() == SealState::Absent
        {
            arrival.allow_for_linux(physical, &boot.loaded_spans());
        }
        found
    }

    /// Takes pages out of `allocator` that have to be kept although the handover does not list them.
    /// If that fails, it turns `found` into a refusal.
    fn keep(
        &mut self,
        boot: &mut Boot,
        physical: &dyn PhysMemory,
        allocator: &mut PageAllocator<'_>,
        found: &mut Found<Validated>,
    ) {
    }

    /// Gives owners to the pages that [`Self::keep`] has taken, and returns the files that lie in them.
    /// As a rule there are none, so the store starts empty and is restored from the handover later.
    ///
    /// # Safety
    /// 1. `memory` has the allocator that [`Self::keep`] was given, with nothing freed since.
    /// 2. `found` is as that call has left it.
    unsafe fn finish(
        self: Box<Self>,
        boot: &'static Boot,
        memory: &'static Memory,
        found: &mut Found<Validated>,
        participants: &mut ByType,
    ) -> Files {
        Files::new(memory)
    }
}
