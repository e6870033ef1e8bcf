//! Planning a load, and putting the successor into memory when the update asks for that.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Context, Result};
use baton_boot::loader::{LoadError, Loaded, Request, Room};
use baton_boot::{Image, Source};
use baton_kho::Handover;
use baton_mem::{Memory, Span, SpanSet};
use baton_update::{Demand, Handovers, Hop, Loader};

use crate::arch::paging;
use crate::files::Shelves;
use crate::participants::Participants;
use crate::{Boot, Kernel};

/// The arguments of `kexec load`.
#[derive(Default)]
pub struct Load {
    pub file: String,
    /// By default, this kernel's.
    pub initrd: Option<String>,
    /// By default, this kernel's.
    pub cmdline: Option<String>,
    pub relay: bool,
    pub force: bool,
    /// The jump follows at once, so the load fails already if the jump would be refused.
    pub at_once: bool,
    /// The flags of additions that were given.
    #[allow(dead_code, reason = "only additions ask")]
    pub flags: Vec<&'static str>,
}

/// A load that has been thought through, and not begun.
pub struct Plan {
    pub hop: Hop,
    pub loader: Box<dyn Loader<Participants, Successor>>,
}

impl Plan {
    pub fn new(kernel: &Kernel, load: &Load) -> Result<Self> {
        let file = Shelves::of(kernel).open(&load.file)?;
        let image = Image::parse(&*file).with_context(|| format!("cannot load {}", load.file))?;
        let cmdline = load.cmdline.as_ref().unwrap_or(&kernel.boot.cmdline);
        let mut hop = Hop::new(&load.file, image, cmdline);
        hop.relay = load.relay;
        hop.force = load.force;
        Ok(Self { hop, loader: Box::new(ImageLoader::new(kernel, load)?) })
    }
}

/// A kernel that is ready to take over.
pub struct Successor {
    pub loaded: Loaded,
    pub initrd_size: u64,
    /// Whether its initrd has the same bytes as this kernel's.
    #[allow(dead_code, reason = "only additions ask")]
    pub inherits_initrd: bool,
}

/// All that is known just before the jump.
#[allow(dead_code, reason = "only additions ask")]
pub struct Departure<'a> {
    pub roster: &'a mut Participants,
    pub handovers: &'a Handovers,
    pub hop: &'a Hop,
    pub successor: &'a mut Successor,
}

/// Loads a successor into the scratch regions that this kernel has.
pub struct ImageLoader {
    memory: &'static Memory,
    boot: &'static Boot,
    /// The file that is to be the initrd. Without one, the successor gets this kernel's.
    initrd: Option<String>,
    pub initrd_size: u64,
    may_stage: bool,
    pinned: SpanSet,
}

impl ImageLoader {
    pub fn new(kernel: &Kernel, load: &Load) -> Result<Self> {
        let initrd_size = open_initrd(Shelves::of(kernel), load.initrd.as_deref())?.size();
        Ok(Self { initrd: load.initrd.clone(), ..Self::for_initrd_of(kernel, initrd_size) })
    }

    fn for_initrd_of(kernel: &Kernel, initrd_size: u64) -> Self {
        Self {
            memory: kernel.memory,
            boot: kernel.boot,
            initrd: None,
            initrd_size,
            // Staging needs memory outside scratch, which rescue mode does not have.
            may_stage: kernel.handovers().hands_over(),
            pinned: pinned(kernel),
        }
    }

    pub fn request<'a>(&self, hop: &'a Hop, handover: Option<&'a Handover>) -> Request<'a> {
        Request {
            image: &hop.image,
            initrd_size: self.initrd_size,
            cmdline: &hop.cmdline,
            firmware: &self.boot.params,
            handover,
            paging: paging::mode(),
            may_stage: self.may_stage,
        }
    }

    /// Refuses a successor that can never be loaded, and else says how many pages it may take
    /// outside scratch.
    pub fn check(&self, hop: &Hop, handover: Option<&Handover>) -> Result<u64, LoadError> {
        self.request(hop, handover).check(self.memory, &self.pinned)
    }

    /// Writes the kernel and its initrd to `room`.
    pub fn fill(&self, room: Room<'_>, shelves: Shelves<'_>, hop: &Hop) -> Result<Successor> {
        let file = shelves.open(&hop.file)?;
        let initrd = open_initrd(shelves, self.initrd.as_deref())?;
        Ok(self.successor(room.try_fill_with(&*file, &*initrd, &self.boot.efi)?))
    }

    fn successor(&self, loaded: Loaded) -> Successor {
        Successor { loaded, initrd_size: self.initrd_size, inherits_initrd: self.initrd.is_none() }
    }

    /// Room for a successor that finds this kernel's initrd where that lies, if it can.
    fn room_beside_initrd<'a>(&self, request: Request<'a>) -> Option<Room<'a>> {
        let (addr, size) = (self.boot.initrd.raw().as_ptr() as u64, self.initrd_size);
        if self.initrd.is_some() || size == 0 {
            return None;
        }
        let span = Span::covering(addr, size)?;
        let scratch = request.handover?.scratch.regions();
        let is_in_scratch = scratch.iter().any(|region| region.contains(span));
        // Linux frees its initrd by whole pages, so it has to start at one.
        if !is_in_scratch || span.addr() != addr || !request.image.reach().contains(span) {
            return None;
        }
        let request = Request { initrd_size: 0, may_stage: false, ..request };
        let room = Room::reserve_beside(self.memory, request, &self.pinned, &mut ()).ok()?;
        Some(room.with_initrd_at(addr, size))
    }
}

impl Loader<Participants, Successor> for ImageLoader {
    fn demand(&self, _: &Participants, hop: &Hop, handover: Option<&Handover>) -> Result<Demand> {
        Ok(Demand { other: self.check(hop, handover)?, ..Demand::default() })
    }

    fn load(
        &mut self,
        roster: &Participants,
        handovers: &Handovers,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Successor> {
        let shelves = Shelves::new(roster, handovers, self.boot);
        let request = self.request(hop, handover);
        if let Some(room) = self.room_beside_initrd(request) {
            let (file, no_initrd): (_, &[u8]) = (shelves.open(&hop.file)?, &[]);
            return Ok(self.successor(room.try_fill_with(&*file, &no_initrd, &self.boot.efi)?));
        }
        self.fill(Room::reserve_beside(self.memory, request, &self.pinned, &mut ())?, shelves, hop)
    }
}

/// Linux adds free memory to its scratch, and the load has counted on that. Writes since then may
/// have filled that memory.
pub fn check_room_again(kernel: &mut Kernel) -> Result<()> {
    if !kernel.update.loaded().is_some_and(|(_, hop)| hop.image.is_linux()) {
        return Ok(());
    }
    // The handover takes memory too, so it has to be up to date.
    kernel.update.idle();
    if kernel.handovers().hands_over()
        && let Some(outgoing) = kernel.handovers().outgoing()
        && let Some((successor, hop)) = kernel.update.loaded()
    {
        let loader = ImageLoader::for_initrd_of(kernel, successor.initrd_size);
        loader.check(hop, Some(&outgoing.handover()))?;
    }
    Ok(())
}

/// The memory that stays in use during a load and is never preserved: this kernel, and a successor
/// that is loaded already.
fn pinned(kernel: &Kernel) -> SpanSet {
    let mut pinned = kernel.boot.used.clone();
    if let Some((successor, _)) = kernel.update.loaded()
        && !successor.loaded.is_staged()
    {
        for span in successor.loaded.spans() {
            pinned.add(span);
        }
    }
    pinned
}

/// The file `name`, or else this kernel's initrd.
fn open_initrd<'a>(shelves: Shelves<'a>, name: Option<&str>) -> Result<Box<dyn Source + 'a>> {
    match name {
        Some(name) => shelves.open(name),
        None => Ok(Box::new(shelves.initrd.raw())),
    }
}
