//! Reading a handover without its scratch array.
//!
//! The array may be damaged. Or a tool may have found a root FDT in RAM for which no successor has
//! been loaded yet, so that there is no array. In both cases the seal has a copy of it.

use baton_mem::{Frame, PhysMemory, Ram, Scratch};

use super::Arrival;
use crate::abi::FDT_SIZE;
use crate::error::Violation;
use crate::seal::SealState;
use crate::setup_data::Handover;

impl Arrival {
    /// Reads the root FDT in the page `fdt`. The scratch regions are those that its seal lists, or
    /// `scratch` if it has no seal.
    pub fn detached(
        memory: &dyn PhysMemory,
        ram: &Ram,
        fdt: Frame,
        scratch: Scratch,
    ) -> Result<Self, Violation> {
        let handover = Handover { fdt_addr: fdt.addr(), fdt_size: FDT_SIZE, scratch };
        let mut arrival = Self::read_fdt(memory, handover)?;
        if let Some(seal) = &arrival.seal {
            arrival.handover.scratch = Handover::check_scratch(seal.regions(), ram)?;
        }
        Ok(arrival)
    }
}

/// The handover in a `setup_data` list, with the scratch regions of its seal, if that is closed.
#[cold]
pub(super) fn from_seal(memory: &dyn PhysMemory, ram: &Ram, setup_data: u64) -> Option<Handover> {
    let fdt = Frame::at(Handover::find_data(memory, setup_data).ok()??.fdt_addr.get())?;
    let arrival = Arrival::detached(memory, ram, fdt, Scratch::default()).ok()?;
    (arrival.seal_state() == SealState::Closed).then_some(arrival.handover)
}
