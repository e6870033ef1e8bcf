//! Adding regions to scratch until a successor fits. A reader who is here for KHO alone can skip this.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use baton_kho::abi::MAX_SCRATCH_REGIONS;
use baton_mem::{AllocError, BlockSet, Memory, Scratch, Site, Size, Span, Survey};

use crate::fit;
use crate::image::Image;
use crate::request::LoadError;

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
    let [low, global, per_node] = fit::ample(image, initrd_size, ram);
    // Linux needs low memory for its bounce buffers, and Baton prefers it.
    let places = [image.home().overlap(Span::BELOW_4G), Some(image.home())];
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
