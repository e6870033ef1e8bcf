//! What Baton's additions need to know of a successor's image.
//!
//! An addition that keeps state across a hop has to find out before the jump whether the successor
//! can take that state over. Recovery also has to be able to put the old kernel back in the
//! successor's place.
#![forbid(unsafe_code)]

use zerocopy::little_endian::U32;

use crate::image::Image;
use crate::manifest::Abilities;

impl Image {
    /// The offset in the file of the payload, which is the part that gets loaded.
    pub fn payload_offset(&self) -> u64 {
        self.payload_offset
    }

    /// Raises the footprint to at least `bytes`. The loader then reserves that much, so that a
    /// larger kernel can later be put in the place of this one.
    pub fn widen(&mut self, bytes: u64) {
        self.min_footprint = bytes;
    }
}

impl Abilities {
    /// Whether the kernel can take over running programs that were saved in this version of their
    /// format.
    pub fn adopts_programs(&self, version: u32) -> bool {
        self.magic == Self::MAGIC && self.program_versions.get().unbounded_shr(version) & 1 != 0
    }

    /// Whether the kernel takes over every version of every format that `other` does.
    pub fn includes(&self, other: &Self) -> bool {
        let has_all = |mine: U32, theirs: U32| theirs.get() & !mine.get() == 0;
        self.magic == Self::MAGIC
            && has_all(self.net_versions, other.net_versions)
            && has_all(self.program_versions, other.program_versions)
    }

    /// Whether the kernel takes over this version of the safety net.
    pub fn keeps_net(&self, version: u32) -> bool {
        self.magic == Self::MAGIC && self.net_versions.get().unbounded_shr(version) & 1 != 0
    }
}
