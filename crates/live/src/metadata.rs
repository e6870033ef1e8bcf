//! Finding room for the crate's own data.
//!
//! The start does that for the running kernel. A kexec does it too, to make sure before the jump that the
//! successor will find such room.

use core::ops::Range;

use bootloader_api::info::MemoryRegion;

use crate::area::{PAGE, whole_pages};
use crate::bitmap::Bitmap;
use crate::error::Error;
use crate::kho::Outgoing;
use crate::map::{self, Request};

/// Chooses the metadata area for a kernel that is started with `map`. The area holds two memory
/// maps (the one that came in and the kernel's new one), the bitmap of the frames that may be kept,
/// and the outgoing handover.
pub fn find_metadata_area(map: &[MemoryRegion]) -> Result<Range<u64>, Error> {
    let top = map::top_of_ram(map);
    let maps = 2 * whole_pages(map::size_for(map.len()));
    let size = maps + Bitmap::size_for(top) + Outgoing::size_for(top);
    map::find_room(map, Request { size, align: PAGE, limit: u64::MAX }, &[])
        .ok_or(Error::OutOfMemory { what: "the handover's books", bytes: size })
}
