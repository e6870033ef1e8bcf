//! Putting a successor into memory.
//!
//! `baton_boot` knows how to place a kernel, and `baton_update` knows when. This file joins the two: it
//! opens the files that the user has named, and describes this machine to the loader.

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
use crate::files::{FileView, Sliced};
use crate::participants::Participants;
use crate::pause::with_pauses;
use crate::{Boot, Kernel};

/// The arguments of `kexec load`.
#[derive(Default)]
pub struct Load {
    pub file: String,
    /// The name of the initrd's file. By default the successor gets this kernel's initrd.
    pub initrd: Option<String>,
    /// By default the successor gets this kernel's command line.
    pub cmdline: Option<String>,
    pub relay: bool,
    pub force: bool,
    /// Whether the jump follows at once.
    pub at_once: bool,
    /// The flags of additions that were given, as `--flag` or `--flag=VALUE`.
    #[allow(dead_code, reason = "only additions ask")]
    pub flags: Vec<String>,
}

/// A load whose image has been checked, and that has not changed anything yet.
pub struct Plan {
    pub hop: Hop,
    pub loader: Box<dyn Loader<Participants, Successor>>,
}

impl Plan {
    pub fn new(kernel: &mut Kernel, load: &Load) -> Result<Self> {
        let image = kernel.with_pauses(|view| {
            Image::parse(&*view.open(&load.file)?)
                .with_context(|| format!("cannot load {}", load.file))
        })?;
        let cmdline = load.cmdline.as_ref().unwrap_or(&kernel.boot.cmdline);
        let mut hop = Hop::new(&load.file, image, cmdline);
        hop.relay = load.relay;
        hop.force = load.force;
        Ok(Self { hop, loader: Box::new(ImageLoader::for_load(kernel, load)?) })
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

/// Loads a successor into the scratch regions that this kernel has.
pub struct ImageLoader {
    memory: &'static Memory,
    boot: &'static Boot,
    /// The file that is to be the initrd. Without one, the successor gets this kernel's.
    initrd: Option<String>,
    pub initrd_size: u64,
    /// Whether the successor may wait outside scratch, and be copied over this kernel by the jump.
    may_stage: bool,
    pinned: SpanSet,
}

impl ImageLoader {
    pub fn for_load(kernel: &Kernel, load: &Load) -> Result<Self> {
        let initrd_size = open_initrd(FileView::of(kernel), load.initrd.as_deref())?.size();
        Ok(Self::new(kernel, load.initrd.clone(), initrd_size))
    }

    pub fn new(kernel: &Kernel, initrd: Option<String>, initrd_size: u64) -> Self {
        Self {
            memory: kernel.memory,
            boot: kernel.boot,
            initrd,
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

    /// Finds room for the kernel and its initrd, and writes them there.
    fn write(
        &self,
        view: FileView<'_>,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Successor> {
        let request = self.request(hop, handover);
        if let Some(room) = self.room_beside_initrd(request) {
            let (file, no_initrd): (_, &[u8]) = (view.open(&hop.file)?, &[]);
            return Ok(self.successor(room.try_fill_with(&*file, &no_initrd, &self.boot.efi)?));
        }
        self.fill(Room::reserve_beside(self.memory, request, &self.pinned, &mut ())?, view, hop)
    }

    /// Writes the kernel and its initrd to `room`.
    pub fn fill(&self, room: Room<'_>, view: FileView<'_>, hop: &Hop) -> Result<Successor> {
        let file = view.open(&hop.file)?;
        let initrd = open_initrd(view, self.initrd.as_deref())?;
        Ok(self.successor(room.try_fill_with(&*file, &*initrd, &self.boot.efi)?))
    }

    fn successor(&self, loaded: Loaded) -> Successor {
        Successor { loaded, initrd_size: self.initrd_size, inherits_initrd: self.initrd.is_none() }
    }

    /// If the successor gets this kernel's initrd, and that lies in scratch already, it need not be
    /// copied. This reserves room for such a successor, if there is any.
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
        participants: &Participants,
        handovers: &Handovers,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Successor> {
        self.write(FileView::new(participants, handovers, self.boot), hop, handover)
    }

    fn load_with_pauses(
        &mut self,
        participants: &mut Participants,
        handovers: &mut Handovers,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Successor> {
        with_pauses(participants, handovers, self.boot, |view| self.write(view, hop, handover))
    }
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

/// Opens the file `name`, or else this kernel's initrd.
fn open_initrd<'a>(view: FileView<'a>, name: Option<&str>) -> Result<Box<dyn Source + 'a>> {
    match name {
        Some(name) => view.open(name),
        None => Ok(Box::new(Sliced { file: Box::new(view.boot.initrd.raw()), pause: view.pause })),
    }
}
