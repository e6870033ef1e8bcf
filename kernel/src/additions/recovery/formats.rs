//! Telling from an image whether that kernel can stand in for another.
//!
//! A kernel is no way back if it cannot read the data that its successor leaves. Each image lists
//! the formats that it reads, and a kernel may write any format that it reads.

use baton_boot::{Abilities, Image};
use baton_mem::Span;
use baton_recovery::{Assessment, ImageCopy, VERSION};

use crate::ABILITIES;

/// Whether the kernel in `image` supports this version of the safety net.
pub fn keeps_net(image: &Image) -> bool {
    image.abilities().is_some_and(|abilities| abilities.keeps_net(VERSION))
}

/// Whether the kernel in `image` knows trials, `confirm` and `rollback`.
pub fn keeps_assessment(image: &Image) -> bool {
    keeps_net(image) && image.abilities().is_some_and(|it| it.keeps_net(Assessment::ABILITY))
}

/// Whether `copy` fits into `room`, and reads every format in which this kernel may leave data.
pub fn can_take_over(copy: &ImageCopy, room: Span) -> bool {
    let reads_files = copy.manifest().is_some_and(|manifest| {
        manifest.reads_handover(baton_kho::abi::VERSION)
            && manifest.reads_store(baton_store::format::VERSION)
    });
    copy.footprint <= room.bytes() && reads_files && has_abilities(copy, &ABILITIES)
}

/// Whether `copy` reads every format in which `successor` may leave data.
pub fn can_follow(copy: &ImageCopy, successor: &Image) -> bool {
    let manifests = copy.manifest().zip(successor.manifest());
    manifests.is_some_and(|(older, newer)| older.reads_all_of(newer))
        && successor.abilities().is_some_and(|abilities| has_abilities(copy, abilities))
}

/// A kernel without assessments loses no data for it, so that ability does not count.
fn has_abilities(copy: &ImageCopy, needed: &Abilities) -> bool {
    copy.abilities().is_some_and(|it| it.includes(&needed.without_net(Assessment::ABILITY)))
}
