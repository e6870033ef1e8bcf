//! The state that the crate needs between the start and the kexec.
//!
//! The methods of [`Live`] are in three modules: `start` builds it, `keep` keeps data, and `kexec`
//! loads a successor.

use core::ops::Range;

use crate::area::Area;
use crate::bitmap::Bitmap;
use crate::catalog::MAX_ENTRIES;
use crate::kho::Outgoing;
use crate::machine::Machine;

/// A kernel's handle for keeping data and for starting its successor. [`start`](crate::start())
/// returns it.
pub struct Live {
    pub(crate) machine: Machine,
    pub(crate) outgoing: Outgoing,
    /// The frames that `keep_frames` accepts: those that are `Usable` in the kernel's memory map,
    /// and those that the predecessor has kept as frames.
    pub(crate) keepable: Bitmap<'static>,
    /// For each entry of the catalog, whether this kernel has asked for it. A value or a buffer is
    /// given out only once, because a second `&mut` would alias the first.
    pub(crate) is_claimed: [bool; MAX_ENTRIES],
    /// The physical addresses of the metadata area.
    pub(crate) metadata: Range<u64>,
    /// The area into which a successor is loaded.
    pub(crate) scratch: Area<'static>,
    /// The unused part of the spare area, from which new values and buffers are taken.
    pub(crate) spare: Area<'static>,
}

impl Live {
    /// How many kexecs there have been since the cold boot.
    pub fn hops(&self) -> u64 {
        self.outgoing.catalog.hops - 1
    }
}
