//! Putting a successor into this machine's memory, when the update asks for that.

use anyhow::Result;
use baton_boot::Source;
use baton_boot::loader::{Loaded, Request, Room};
use baton_kho::Handover;
use baton_mem::{Memory, Span, SpanSet};
use baton_recovery::ImageCopy;
use baton_update::{Demand, Handovers, Hop, Loader};

use crate::arch::paging;
use crate::boot_info::Boot;
use crate::files::{Readable, Shelves};
use crate::grow::Growth;
use crate::participants::Participants;
use crate::recovery::net::Net;

/// A kernel that is ready to take over.
pub struct Successor {
    pub loaded: Loaded,
    /// Its payload, for it to keep as a way back from the kernel after it.
    pub copy: Option<ImageCopy>,
    /// Its initrd, if that is the same as this kernel's, or will be written over it.
    pub initrd: Option<(u64, u64)>,
    pub initrd_size: u64,
}

pub struct ImageLoader<'a> {
    pub memory: &'static Memory,
    pub boot: &'a Boot,
    pub initrd: Option<&'a str>,
    pub initrd_size: u64,
    pub may_stage: bool,
    /// The net that is to cover the successor, and the room that this needs for itself.
    pub net: Option<Net>,
    pub own_footprint: u64,
    pub pinned: SpanSet,
    pub growth: Growth,
}

/// The memory that stays in use during a load, and is never preserved.
pub fn pinned(boot: &Boot, loaded: Option<&Successor>) -> SpanSet {
    let in_place = loaded.filter(|own| !own.loaded.is_staged());
    boot.used.iter().chain(in_place.into_iter().flat_map(|own| own.loaded.spans())).collect()
}

/// The file `name`, or else this kernel's own initrd.
pub fn open_initrd<'a>(shelves: Shelves<'a>, name: Option<&str>) -> Result<Readable<'a>> {
    name.map_or(Ok(Readable::Bytes(shelves.initrd.raw())), |name| shelves.open(name))
}

pub fn request<'a>(
    boot: &'a Boot,
    hop: &'a Hop,
    handover: Option<&'a Handover>,
    initrd_size: u64,
    may_stage: bool,
) -> Request<'a> {
    let (image, cmdline, firmware) = (&hop.image, &hop.cmdline, &boot.params);
    Request { image, initrd_size, cmdline, firmware, handover, paging: paging::mode(), may_stage }
}

impl<'a> ImageLoader<'a> {
    fn request(&self, hop: &'a Hop, handover: Option<&'a Handover>) -> Request<'a> {
        request(self.boot, hop, handover, self.initrd_size, self.may_stage)
    }

    /// Room for a successor that gets this kernel's initrd where that lies, if it can.
    fn room_beside_own_initrd(&self, request: Request<'a>) -> Option<Room<'a>> {
        let (addr, size) = (self.boot.initrd.raw().as_ptr() as u64, self.initrd_size);
        let span = Span::covering(addr, size).filter(|_| self.initrd.is_none() && size > 0)?;
        let is_in_scratch =
            request.handover?.scratch.regions().iter().any(|own| own.contains(span));
        // Linux frees its initrd by whole pages.
        (is_in_scratch && span.addr() == addr && request.image.reach().contains(span))
            .then_some(())?;
        let request = Request { initrd_size: 0, may_stage: false, ..request };
        Some(
            Room::reserve_beside(self.memory, request, &self.pinned, &mut ())
                .ok()?
                .with_initrd_at(addr, size),
        )
    }
}

impl Loader<Participants, Successor> for ImageLoader<'_> {
    fn demand(
        &self,
        roster: &Participants,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Demand> {
        let other = self.request(hop, handover).check(self.memory, &self.pinned)?;
        Ok(Demand {
            to_move: self.growth.pages_to_move(roster.files.store()),
            in_the_way: 0,
            other,
        })
    }

    fn make_room(&mut self, roster: &mut Participants, handovers: &mut Handovers) -> Result<()> {
        self.growth.clear(&mut roster.files, handovers)
    }

    fn load(
        &mut self,
        roster: &Participants,
        handovers: &Handovers,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Successor> {
        let shelves = Shelves {
            files: &roster.files,
            incoming: handovers.incoming(),
            initrd: &self.boot.initrd,
            memory: self.memory,
        };
        let (file, initrd) = (shelves.open(&hop.file)?, open_initrd(shelves, self.initrd)?);
        let (regions, request) = (self.growth.take_regions(), self.request(hop, handover));
        let efi = &self.boot.efi;
        let mut loaded = if !regions.is_empty() {
            Room::reserve_in(self.memory, request, regions)?.fill_with(&file, &initrd, efi)
        } else if let Some(room) = self.room_beside_own_initrd(request) {
            room.fill_with(&file, &&[][..], efi)
        } else {
            let room = Room::reserve_beside(self.memory, request, &self.pinned, &mut ())?;
            room.fill_with(&file, &initrd, efi)
        };
        let copy = self.net.and_then(|net| {
            // SAFETY: the loader maps nothing in the upper half.
            unsafe { loaded.tables_mut() }.share_upper_half(&net.root_table());
            // Without memory for it now, the successor copies itself.
            ImageCopy::new(self.memory, &file, hop.image.payload_offset(), self.own_footprint).ok()
        });
        let replaces_initrd = self.initrd.is_none() || loaded.is_staged();
        let place = replaces_initrd.then(|| (loaded.initrd(), initrd.size()));
        Ok(Successor { loaded, copy, initrd: place, initrd_size: initrd.size() })
    }
}
