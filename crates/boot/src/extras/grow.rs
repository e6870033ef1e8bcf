//! Adding regions to scratch until a successor fits. A reader who is here for KHO can skip this.
//!
//! Scratch is sized at a cold boot, for a kernel like the one that is booting. A much larger
//! successor, such as Linux, does not fit, and without this module only another cold boot would
//! help. [`stake_out`] chooses new regions. The caller moves its data out of them, and
//! [`Room::reserve_in`] then puts the successor there.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use baton_kho::abi::MAX_SCRATCH_REGIONS;
use baton_mem::{
    AllocError, BlockSet, IsolatedRange, Memory, MovableCounts, PAGE_SIZE, Pages, Scratch, Size,
    Span, SpanSet,
};

use crate::image::Image;
use crate::linux;
use crate::loader::{Loaded, Room};
use crate::request::{LoadError, Placement, Request};

/// Chooses new scratch regions that are large enough for `image` and its initrd without the scratch
/// that exists. The kernel and the initrd both go into the first region. `movable` are the blocks
/// whose data can be moved out of the way.
pub fn stake_out(
    memory: &'static Memory,
    image: &Image,
    initrd_size: u64,
    movable: &mut dyn Iterator<Item = BlockSet>,
) -> Result<Vec<IsolatedRange>, LoadError> {
    let (ram, mut counts) = (memory.ram(), MovableCounts::new(memory, movable)?);
    let mut choose = |bytes: u64, mut places: &mut dyn Iterator<Item = Span>| {
        (&mut places)
            .find_map(|within| counts.isolate(bytes, within).ok())
            .ok_or(LoadError::NoRoomToGrow(Size(bytes)))
    };
    let sizes =
        linux::size_scratch(image, initrd_size, memory, memory.scratch(), &SpanSet::default());
    let [low, global, per_node] = sizes.recommended;
    // The first region goes below 4 GiB if it can, because Linux needs low memory for its bounce
    // buffers.
    let places = [image.load_range().overlap(Span::BELOW_4G), Some(image.load_range())];
    let mut ranges = alloc::vec![choose(low, &mut places.into_iter().flatten())?];
    if image.is_linux() {
        for &node in ram.nodes().iter().filter(|node| per_node > 0 && ram.pages_on(**node) > 0) {
            ranges.push(choose(per_node, &mut ram.spans_on(node).rev().chain([Span::ALL]))?);
        }
        ranges.push(choose(global, &mut [Span::ALL].into_iter())?);
    }
    if memory.scratch().regions().len() + ranges.len() > MAX_SCRATCH_REGIONS {
        return Err(AllocError::ScratchFull.into());
    }
    Ok(ranges)
}

/// The regions of `scratch`, followed by a new one for each of `ranges`.
pub fn grown(scratch: &Scratch, ranges: &[IsolatedRange]) -> Scratch {
    Scratch::inherit(
        scratch.regions().iter().copied().chain(ranges.iter().map(IsolatedRange::span)).collect(),
    )
}

impl<'a> Room<'a> {
    /// Takes all the memory that `request` needs from `regions`, by which scratch has grown. What
    /// is left of them stays allocated while the successor is loaded, so that nothing in them gets
    /// preserved.
    pub fn reserve_in(
        memory: &'static Memory,
        request: Request<'a>,
        mut regions: Vec<Pages>,
    ) -> Result<Self, LoadError> {
        request.check_header()?;
        // The loader writes to the pages by their addresses, which mean nothing in another memory.
        if regions.iter().any(|region| !core::ptr::eq(region.memory(), memory)) {
            return Err(LoadError::OtherMemory);
        }
        let mut loaded = Loaded::in_place(&request, &mut |part| cut(&mut regions, part))?;
        loaded.control.append(&mut regions);
        Self::new(request, loaded)
    }
}

/// Cuts the pages for `placement` out of the first of `regions` that has room. The pages before and
/// after them go back into `regions`.
fn cut(regions: &mut Vec<Pages>, placement: Placement) -> Result<Pages, AllocError> {
    let found = regions
        .iter()
        .enumerate()
        .find_map(|(at, region)| Some((at, placement.first_fit(region.span())?)));
    let (at, place) = found.ok_or(AllocError::ScratchFull)?;
    let skipped = (place.addr() - regions[at].span().addr()) / PAGE_SIZE;
    let (before, rest) = regions.remove(at).split_at(skipped);
    let (taken, after) = rest.split_at(place.pages());
    regions.insert(at, after);
    if skipped > 0 {
        regions.push(before);
    }
    Ok(taken)
}
