//! Building the page allocator around what a crash has left. KHO does not depend on this.

use alloc::vec::Vec;

use baton_kho::{Arrival, Handover, Refusal, Violation};
use baton_mem::{DirectMap, SpanSet};
use baton_recovery::{Legacy, Salvaged, Wreck};
use baton_store::Store;
use baton_update::Arrived;

use crate::boot::memory::{Builder, Started};
use crate::hop::Phase;
use crate::recovery::inherit::{Inherited, Start};

const KEEPS_CRASHING: Violation =
    Violation::Structure("the kernel that was to take over has crashed too");

/// The files of a kernel that was serving, and the addresses of its other blobs.
pub type Found = Option<(Store, Vec<u64>)>;

/// Whether the data is to be found through the net, and not through `setup_data`. A kernel in
/// rescue mode passes it on in that way too.
pub fn applies(inherited: &Inherited) -> bool {
    inherited.start != Start::Ordinary || inherited.notary.is_live()
}

pub fn start(
    mut builder: Builder<'_>,
    physical: &DirectMap<'_>,
    inherited: &mut Inherited,
) -> (Started, Found) {
    let is_rescue = inherited.start == Start::Rescue;
    let refuse =
        |violation: Violation, handover: Option<Handover>| Err(Refusal { violation, handover });
    let arrival = match inherited.notary.read(&builder.ram) {
        Err(violation) => refuse(violation, None),
        Ok(Legacy::Nothing) if is_rescue => refuse(KEEPS_CRASHING, None),
        Ok(Legacy::Nothing) => Ok(None),
        Ok(Legacy::Handover(handover)) if is_rescue => refuse(KEEPS_CRASHING, Some(handover)),
        Ok(Legacy::Handover(handover)) => Arrival::of(physical, handover).map(Some),
        Ok(Legacy::Live { handover, workspace, sides }) => {
            // Files may lie in scratch, so that is not offered.
            workspace.into_iter().for_each(|span| builder.early.offer(span));
            let mut allocator = builder.allocator(&handover.scratch);
            let (scratch, journal) = (handover.scratch.clone(), &mut *inherited.journal);
            let wreck = match is_rescue {
                true => Err(KEEPS_CRASHING),
                false => Wreck::validate(
                    physical,
                    &builder.ram,
                    &mut allocator,
                    handover.clone(),
                    sides,
                    journal,
                    &[baton_store::format::NAME, baton_luo::abi::NAME],
                ),
            };
            builder.hop.end(Phase::Validate);
            let wreck = match wreck {
                Ok(wreck) => wreck,
                Err(violation) => {
                    let regions: SpanSet = scratch.regions().iter().copied().collect();
                    let files = Wreck::footprint_of_files(physical, &regions, journal);
                    // No FDT leads to this data. The address 0 says so to whoever looks for one.
                    let handover = Some(Handover { fdt_addr: 0, ..handover })
                        .filter(|_| files.is_some() && regions.pages() > 0);
                    let refusal = Refusal { violation, handover };
                    return (
                        builder.rescue(allocator, scratch, refusal, &files.unwrap_or_default()),
                        None,
                    );
                }
            };
            // SAFETY: the validation has taken the wreck out of this allocator, in this very RAM.
            let (memory, salvaged) = unsafe {
                let memory = builder.finish(allocator, scratch);
                (memory, wreck.salvage(memory, journal))
            };
            let Salvaged { incoming, loan, store, own_blobs } = salvaged
                // The wreck is as it was, so this leads to rescue mode.
                .unwrap_or_else(|violation| panic!("cannot take over: {violation}"));
            return (
                Started { memory, arrived: Arrived::Open(incoming), loan: Some(loan) },
                Some((store, own_blobs)),
            );
        }
    };
    (builder.start(physical, arrival, true), None)
}
