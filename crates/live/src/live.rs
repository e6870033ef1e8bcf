//! What a kernel has from the start on. `keep` and `kexec` have its methods.

use core::ops::Range;

use crate::area::Area;
use crate::bitmap::Bitmap;
use crate::catalog::MAX_ENTRIES;
use crate::kho::Outgoing;
use crate::machine::Machine;

/// What a kernel keeps, and its way to the next one.
pub struct Live {
    pub(crate) machine: Machine,
    pub(crate) outgoing: Outgoing,
    /// The frames that are the kernel's to keep: the `Usable` ones, and those that came in.
    pub(crate) keepable: Bitmap<'static>,
    /// For each entry of the catalog, whether this kernel has asked for it.
    pub(crate) is_claimed: [bool; MAX_ENTRIES],
    pub(crate) metadata: Range<u64>,
    pub(crate) scratch: Area<'static>,
    pub(crate) spare: Area<'static>,
}

impl Live {
    /// How many kexecs there have been since the cold boot.
    pub fn hops(&self) -> u64 {
        self.outgoing.catalog.hops - 1
    }
}
