//! Adding regions to scratch until a successor fits. A reader who is here for KHO alone can skip this.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use baton_kho::abi::MAX_SCRATCH_REGIONS;
use baton_mem::{
    AllocError, BlockSet, Memory, PAGE_SIZE, Pages, Scratch, Site, Size, Span, SpanSet, Survey,
};

use crate::image::Image;
use crate::linux;
use crate::loader::{Loaded, Room};
use crate::request::{LoadError, Placement, Request};

/// Stakes out the regions with which `image` and its initrd fit, whatever scratch there is. Both go
/// into the first. `movable` are the blocks that can be moved out of the way.
pub fn stake_out(
    memory: &'static Memory,
    image: &Image,
    initrd_size: u64,
    movable: &mut dyn Iterator<Item = BlockSet>,
) -> Result<Vec<Site>, LoadError> {
    let (ram, mut survey) = (memory.ram(), Survey::new(memory, movable)?);
    let mut stake = |bytes: u64, mut places: &mut dyn Iterator<Item = Span>| {
        (&mut places)
            .find_map(|within| survey.stake(bytes, within).ok())
            .ok_or(LoadError::NoRoomToGrow(Size(bytes)))
    };
    let sizes =
        linux::size_scratch(image, initrd_size, memory, memory.scratch(), &SpanSet::default());
    let [low, global, per_node] = sizes.recommended;
    // Linux needs low memory for its bounce buffers, and Baton prefers it.
    let places = [image.load_range().overlap(Span::BELOW_4G), Some(image.load_range())];
    let mut sites = alloc::vec![stake(low, &mut places.into_iter().flatten())?];
    if image.is_linux() {
        for &node in ram.nodes().iter().filter(|node| per_node > 0 && ram.pages_on(**node) > 0) {
            sites.push(stake(per_node, &mut ram.spans_on(node).rev().chain([Span::ALL]))?);
        }
        sites.push(stake(global, &mut [Span::ALL].into_iter())?);
    }
    if memory.scratch().regions().len() + sites.len() > MAX_SCRATCH_REGIONS {
        return Err(AllocError::ScratchFull.into());
    }
    Ok(sites)
}

/// `scratch` with a region for each of `sites`.
pub fn grown(scratch: &Scratch, sites: &[Site]) -> Scratch {
    Scratch::inherit(
        scratch.regions().iter().copied().chain(sites.iter().map(Site::span)).collect(),
    )
}

impl<'a> Room<'a> {
    /// Takes all that `request` needs from `regions`, which scratch has grown by. The rest of them
    /// is held for as long as the kernel is loaded.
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

/// Cuts what meets `need` out of the first of `regions` that has it.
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
