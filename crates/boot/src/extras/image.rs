//! What Baton's additions need to know of a successor's image.
//!
//! An addition that keeps state across a hop has to find out before the jump whether the successor
//! can take that state over. Recovery also has to be able to put the old kernel back in the
//! successor's place.
#![forbid(unsafe_code)]

use zerocopy::little_endian::U32;

use crate::image::Image;
use crate::manifest::{Abilities, Manifest};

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

impl Manifest {
    /// Whether the kernel reads every version of the handover and of the store that `other` does,
    /// and so all that `other` may write.
    pub fn reads_all_of(&self, other: &Self) -> bool {
        (0..u32::BITS).all(|version| {
            (self.reads_handover(version) || !other.reads_handover(version))
                && (self.reads_store(version) || !other.reads_store(version))
        })
    }
}

impl Abilities {
    /// These abilities, except for this version of the safety net.
    pub fn without_net(self, version: u32) -> Self {
        let net_versions = self.net_versions.get() & !1_u32.unbounded_shl(version);
        Self { net_versions: net_versions.into(), ..self }
    }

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
