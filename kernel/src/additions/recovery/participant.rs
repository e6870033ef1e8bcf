//! Keeping the safety net up to date while a kernel runs.
//!
//! A crash can come at any instruction, so the net's plan and ledger must always name an image and
//! data that fit together. They change twice for each kernel: when its predecessor jumps, and when
//! it has finished its start.
//!
//! | from | a crash starts | with |
//! | --- | --- | --- |
//! | the predecessor's jump | the predecessor's image, with its command line | the handover, which this kernel leaves unchanged |
//! | the end of this kernel's start | the predecessor's image or else this one, with this command line | the data as it then is |

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::slice;

use anyhow::Result;
use baton_boot::{Image, Source};
use baton_kho::radix::RadixTree;
use baton_kho::salvage::Original;
use baton_kho::{Handover, Outgoing};
use baton_mem::{FolioSet, Layout, Memory, Order, PAGE_SIZE, Pool, Span};
use baton_recovery::{Identity, ImageCopy, SharedLedger, VERSION};
use baton_store::Store;
use baton_update::{Files, Handovers, Hop, Loss, Participant};
use log::warn;

use super::inherit::{Images, Inherited, Start};
use super::net::Net;
use super::planner::Planner;
use super::policy::Policy;
use super::watchdog;
use crate::arch::layout;
use crate::arch::trap::ResidentTables;
use crate::files::FileView;
use crate::image::manifest;
use crate::loader::Successor;
use crate::participants::ByType;
use crate::{ABILITIES, Boot, Kernel};

/// The pages that a starting kernel needs for its outgoing handover, in addition to the copy of the
/// incoming radix tree.
const PAGES_TO_START: u64 = 32;

/// The participant of a kernel that has a net.
pub struct Recovery {
    pub start: Start,
    planner: Planner,
    ledger: SharedLedger,
    images: Images,
    /// An untouched copy of the loaded successor's payload. The successor inherits the copy, and
    /// falls back on it if its own successor crashes.
    pub successor: Option<ImageCopy>,
    kept: Option<KeptHandover>,
    /// Memory that is allocated but never used. No handover lists it, so the next kernel finds it
    /// free, however full the rest of RAM is.
    reserve: Vec<FolioSet>,
    /// The memory that is set aside for this kernel's image. It is also large enough for the image
    /// that would take over after a crash.
    room: Span,
    /// The memory of the page allocator's metadata, if that lies outside the image. A kernel that
    /// takes over can put its own metadata there.
    workspace: Option<Span>,
    /// Whether this kernel has replaced its predecessor's plan and ledger with its own.
    is_in_charge: bool,
    pub policy: Policy,
}

/// The handover that came in, kept unchanged for as long as a crash would lead back to it.
pub struct KeptHandover {
    pub original: Original,
    /// If the handover was put together after a crash, the addresses of the blobs that the crashed
    /// kernel had added to it. [`baton_recovery::drop_nameless`] needs them.
    pub own_blobs: Option<Vec<u64>>,
}

impl Recovery {
    /// Adds the participant to `participants`. Returns the files of `store`, which record each
    /// change in the net's journal.
    ///
    /// # Safety
    /// 1. The terms of [`Inherited::take_images`] hold.
    pub unsafe fn join(
        mut inherited: Inherited,
        boot: &'static Boot,
        memory: &'static Memory,
        kept: Option<KeptHandover>,
        store: Store,
        participants: &mut ByType,
    ) -> Files {
        // SAFETY: the caller's promise is passed on.
        let images = unsafe { inherited.take_images(memory) };
        let Inherited { net, start, plans, ledger, journal, room, .. } = inherited;
        let policy = Policy::new(net, &boot.cmdline);
        let recovery = Self {
            start,
            planner: Planner::new(net, plans, boot, policy.ticks_to_start()),
            ledger,
            images,
            successor: None,
            kept,
            reserve: Vec::new(),
            room,
            workspace: boot.metadata.filter(|span| !layout::image().contains(*span)),
            is_in_charge: false,
            policy,
        };
        participants.0.push(Box::new(recovery));
        Files::recoverable(store, Some(journal))
    }

    pub fn net(&self) -> Net {
        self.planner.net
    }

    /// Points the ledger at this kernel's data and writes a new plan. What was kept only so that
    /// the predecessor could come back is freed.
    fn take_charge(&mut self, handovers: &mut Handovers) -> Result<()> {
        let memory = handovers.memory();
        let (outgoing, incoming) = handovers.both()?;
        self.ledger.go_live(outgoing, incoming, self.workspace);
        self.is_in_charge = true;
        self.kept = None;

        let Images { running, previous, old_initrd } = &mut self.images;
        if running.is_none() {
            *running = ImageCopy::new(memory, &RunningPayload, 0, layout::image().bytes()).ok();
        }
        let previous = previous.as_ref().filter(|image| can_take_over(image, self.room));
        let planned = previous
            .or(running.as_ref())
            .and_then(|image| self.planner.plan(image, running.as_ref(), self.room, None));
        if planned.is_none() {
            warn!("a crash will end the machine: there is no memory for a copy of the kernel");
            self.policy.give_up();
            return Ok(());
        }
        *old_initrd = None;
        if Net::active().is_none() {
            let net = self.net();
            net.set_running(Identity::new(self.room, manifest()));
            // SAFETY: the net has just been given a plan, and no net is active.
            unsafe { net.activate() };
            watchdog::connect(net);
        }
        self.fill_reserve(memory);
        Ok(())
    }

    /// Sets aside enough memory for the next kernel to start, and to keep a copy of its image.
    fn fill_reserve(&mut self, memory: &'static Memory) {
        let image = self.images.running.as_ref().map_or(0, ImageCopy::pages);
        let to_start = RadixTree::max_nodes(memory.ram(), Order::MAX_ALLOC) + PAGES_TO_START;
        // The next kernel keeps only one of two image copies. It can use the pages of the other, so
        // those count as set aside.
        let spare_image = if self.images.previous.is_some() { image } else { 0 };
        let mut left = to_start.max(image) - spare_image;
        while let Ok(folios) = memory.alloc_set(left, Layout::Dense, Pool::Unmovable, None) {
            left -= folios.set().pages();
            self.reserve.push(folios);
        }
    }

    /// The image that would take over if the successor of `hop` crashed. `None` if there is no such
    /// image, no net is active, or the successor does not support the net.
    pub fn way_back_from(&self, hop: &Hop) -> Option<&ImageCopy> {
        self.images.way_back().filter(|_| keeps_net(&hop.image) && Net::active().is_some())
    }

    /// Copies the payload of the successor of `hop`. If there is no memory for the copy, the
    /// successor makes one itself when it has started.
    pub fn copy_of_successor(&self, kernel: &Kernel, hop: &Hop) -> Option<ImageCopy> {
        self.way_back_from(hop)?;
        let (file, image) = (FileView::of(kernel).open(&hop.file).ok()?, &hop.image);
        ImageCopy::new(kernel.memory, &*file, image.payload_offset(), image.bare_footprint()).ok()
    }

    /// Prepares the net for a crash of the successor. Returns the net's tables if they are to stay
    /// loaded across the jump.
    pub fn before_jump(
        &mut self,
        handovers: &Handovers,
        hop: &Hop,
        successor: &Successor,
    ) -> Option<ResidentTables> {
        let net = Net::active()?;
        if self.plan_way_back(handovers, hop, successor).is_none() {
            watchdog::disconnect(net);
            return None;
        }
        let staged = successor.loaded.spans().filter(|_| successor.loaded.is_staged());
        self.policy.watch_start_of(&hop.cmdline, staged.map(Span::bytes).sum());
        Some(net.resident_tables())
    }

    /// Makes the plan and the ledger bring this kernel back if the successor crashes. Returns
    /// `None` if that is not possible.
    fn plan_way_back(
        &mut self,
        handovers: &Handovers,
        hop: &Hop,
        successor: &Successor,
    ) -> Option<()> {
        let loaded = &successor.loaded;
        let manifest = hop.image.manifest().filter(|_| keeps_net(&hop.image))?;
        let room = Span::covering(loaded.entry() & !(PAGE_SIZE - 1), hop.image.footprint())?;
        let way_back = self.images.way_back()?;
        // In rescue mode the ledger already says what is passed on.
        if handovers.refusal().is_none() {
            let outgoing = handovers.outgoing().filter(|_| handovers.hands_over());
            self.ledger.hand_over(outgoing.map(Outgoing::handover).as_ref());
        }
        // This kernel would come back with its own initrd, unless the successor has the same one,
        // or the jump overwrites it.
        let initrd_of = (successor.inherits_initrd || loaded.is_staged()).then_some(successor);
        self.planner.plan(way_back, self.successor.as_ref(), room, initrd_of)?;
        self.net().set_running(Identity::new(room, *manifest));
        Some(())
    }
}

impl Participant for Recovery {
    /// This participant is restored last, so the others have already claimed their data.
    fn restore(&mut self, handovers: &mut Handovers) {
        if let Some(KeptHandover { original, own_blobs: Some(blobs) }) = &self.kept
            && let Some(incoming) = handovers.incoming_mut()
        {
            baton_recovery::drop_nameless(incoming, original, blobs);
        }
    }

    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        if !self.is_in_charge {
            return self.take_charge(handovers);
        }
        // The scratch of a successor that is loaded may be larger than this kernel's.
        let scratch = handovers.memory().scratch().clone();
        self.ledger.note_scratch(&Handover { scratch, ..handovers.make_outgoing()?.handover() });
        Ok(())
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        if keeps_net(&hop.image) {
            return vec![];
        }
        let warning =
            "the successor knows nothing of recovery, so there is no way back if it crashes";
        let mut losses = vec![Loss::notice(warning.into())];
        if handovers.refusal().is_some() && self.ledger.is_live() {
            let warning = "all data from before the crash will be dropped";
            let refusal =
                "this would drop all data from before the crash: add --force to do it anyway";
            losses.push(Loss::of_data(warning.into(), "data", 0).needing_force(refusal.into()));
        }
        losses
    }

    fn unpreserve(&mut self, _: &mut Handovers, next: Option<&Hop>) {
        if next.is_none() {
            self.successor = None;
        }
    }
}

/// Whether the kernel in `image` supports this version of the safety net.
fn keeps_net(image: &Image) -> bool {
    image.abilities().is_some_and(|abilities| abilities.keeps_net(VERSION))
}

/// Whether `image` fits into `room`, and can read every format in which this kernel may leave data.
fn can_take_over(image: &ImageCopy, room: Span) -> bool {
    let reads_data = image.manifest().is_some_and(|manifest| {
        manifest.reads_handover(baton_kho::abi::VERSION)
            && manifest.reads_store(baton_store::format::VERSION)
    });
    image.footprint <= room.bytes()
        && reads_data
        && image.abilities().is_some_and(|abilities| abilities.includes(&ABILITIES))
}

/// The running kernel's payload as it was loaded. The kernel has changed its data section since, so
/// that part comes from the copy that the entry code has made. The relocations have been applied
/// already, but applying them again does no harm.
struct RunningPayload;

unsafe extern "C" {
    safe static __data_start: [u8; 0];
    safe static __data_end: [u8; 0];
    safe static __first_data: [u8; 0];
}

impl Source for RunningPayload {
    fn size(&self) -> u64 {
        __data_end.as_ptr() as u64 - layout::image().addr()
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        let start = layout::image().addr() as usize;
        let (data_start, data_end) = (__data_start.as_ptr().addr(), __data_end.as_ptr().addr());
        // SAFETY: the linker script puts both ranges into the image, and nothing writes to them
        // after the entry code.
        let chunks = unsafe {
            [
                slice::from_raw_parts(start as *const u8, data_start - start),
                slice::from_raw_parts(__first_data.as_ptr(), data_end - data_start),
            ]
        };
        Box::new(chunks.into_iter())
    }
}
