//! What additions ask of an image.
#![forbid(unsafe_code)]

use zerocopy::little_endian::U32;

use crate::image::Image;
use crate::manifest::Abilities;

impl Image {
    /// Where its payload starts in its file.
    pub fn payload_offset(&self) -> u64 {
        self.payload_offset
    }

    /// Makes its footprint at least `bytes`, so that another kernel can take its place.
    pub fn widen(&mut self, bytes: u64) {
        self.min_footprint = bytes;
    }
}

impl Abilities {
    /// Whether the kernel adopts this version of the programs.
    pub fn adopts_programs(&self, version: u32) -> bool {
        self.magic == Self::MAGIC && self.program_versions.get().unbounded_shr(version) & 1 != 0
    }

    /// Whether the kernel can do all that `other` can.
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
