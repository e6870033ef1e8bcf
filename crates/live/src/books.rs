//! Where a kernel's books go: two memory maps, a bitmap of the frames that it may keep, and its handover.

use core::ops::Range;

use bootloader_api::info::MemoryRegion;

use crate::area::{PAGE, whole_pages};
use crate::bitmap::Bitmap;
use crate::error::Error;
use crate::kho::Outgoing;
use crate::map::{self, Wish};

/// The place of the books of a kernel that is started with `map`.
pub fn find_books(map: &[MemoryRegion]) -> Result<Range<u64>, Error> {
    let top = map::top_of_ram(map);
    let maps = 2 * whole_pages(map::size_for(map.len()));
    let size = maps + Bitmap::size_for(top) + Outgoing::size_for(top);
    map::find_room(map, Wish { size, align: PAGE, limit: u64::MAX }, &[])
        .ok_or(Error::OutOfMemory { what: "the handover's books", bytes: size })
}
