//! Recovery: a kernel that crashes gives way to the last good one. KHO does not depend on it.
//!
//! The safety net (`net`) and its trap handler (`handler.s`) pass from kernel to kernel. This file
//! is the participant that keeps the net's plan and ledger true, by changing them twice:
//!
//! | from | a crash starts | with |
//! | --- | --- | --- |
//! | the predecessor's jump | the predecessor's image, with its command line | the handover, which this kernel has only borrowed |
//! | the end of this kernel's start | the predecessor's image or else this one, with this command line | the data as it then is |
//!
//! `inherit` is the other side: the kernel that is started.

pub mod after_crash;
pub mod commands;
pub mod inherit;
pub mod net;
mod planner;
mod policy;
mod report;
pub mod watchdog;

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use baton_boot::loader::Loaded;
use baton_boot::{Image, Source};
use baton_kho::Outgoing;
use baton_kho::radix::RadixTree;
use baton_kho::salvage::Loan;
use baton_mem::{FolioSet, Layout, Memory, Order, PAGE_SIZE, Pool, Span};
use baton_recovery::{Crash, Identity, ImageCopy, Notary, VERSION};
use baton_store::Journal;
use baton_update::{Handovers, Hop, Loss, Participant};
use log::warn;

use self::inherit::{Inherited, Kept, Start};
use self::net::Net;
use self::planner::Planner;
use self::policy::Policy;
use crate::arch::layout;
use crate::boot_info::Boot;
use crate::manifest;

/// What a kernel needs for its own outgoing handover, beside the copy of the incoming tree.
const PAGES_TO_START: u64 = 32;

/// The participant of a kernel that has a net.
pub struct Recovery {
    planner: Planner,
    notary: Notary,
    start: Start,
    kept: Kept,
    /// What came in, for as long as a crash would lead back to it.
    loan: Option<Loan>,
    /// Memory that is held only so that it is free for the next kernel, however full the rest is.
    reserve: Vec<FolioSet>,
    room: Span,
    /// See [`baton_recovery::Legacy::Live`].
    workspace: Option<Span>,
    /// Whether the plan and the ledger are this kernel's own.
    is_in_charge: bool,
    pub policy: Policy,
}

/// Whether a kernel takes over the net.
pub fn keeps_net(image: &Image) -> bool {
    image.abilities().is_some_and(|abilities| abilities.keeps_net(VERSION))
}

/// Has the trap handler stop the device whose command register has this PCI address.
pub fn note_dma(command_register: u32) {
    Net::active()
        .into_iter()
        .for_each(|net| net.control().dma_device.store(command_register.into(), Relaxed));
}

/// The last crash, until `crash clear`.
pub fn last_crash() -> Option<&'static Crash> {
    Net::active().filter(|net| net.control().is_on_record.load(Relaxed) != 0).map(Net::crash)
}

/// Forgets it.
pub fn clear_crash() {
    Net::active().into_iter().for_each(|net| net.control().is_on_record.store(0, Relaxed));
}

/// How many crashes the machine has survived.
pub fn crash_count() -> u64 {
    Net::active().map_or(0, |net| net.control().crashes.load(Relaxed))
}

/// The running kernel's payload, with its data as that was before it ran.
struct OwnPayload;

impl Source for OwnPayload {
    fn size(&self) -> u64 {
        self.chunks().map(|chunk| chunk.len() as u64).sum()
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        Box::new(layout::payload().into_iter())
    }
}

impl Recovery {
    /// Returns the participant, and the journal for the store.
    pub fn new(
        inherited: Inherited,
        kept: Kept,
        loan: Option<Loan>,
        boot: &Boot,
    ) -> (Self, &'static mut Journal) {
        let Inherited { net, start, plans, notary, journal, room, .. } = inherited;
        let policy = Policy::new(net, &boot.cmdline);
        let planner = Planner::new(net, plans, boot, policy.ticks_to_start(None));
        let workspace = boot.metadata.filter(|span| !layout::image().contains(*span));
        let reserve = Vec::new();
        (
            Self {
                planner,
                notary,
                start,
                kept,
                loan,
                reserve,
                room,
                workspace,
                is_in_charge: false,
                policy,
            },
            journal,
        )
    }

    /// Why this kernel has been started.
    pub fn start(&self) -> Start {
        self.start
    }

    pub fn net(&self) -> Net {
        self.planner.net
    }

    /// See [`baton_recovery::drop_nameless`].
    pub fn drop_nameless(&self, handovers: &mut Handovers, own_blobs: &[u64]) {
        if let Some((incoming, loan)) = handovers.incoming_mut().zip(self.loan.as_ref()) {
            baton_recovery::drop_nameless(incoming, loan, own_blobs);
        }
    }

    /// Makes the net lead to this kernel's data, and lets go of what the predecessor has left.
    fn take_charge(&mut self, handovers: &mut Handovers) -> Result<()> {
        let memory = handovers.memory();
        let (outgoing, incoming) = handovers.both()?;
        self.notary.go_live(outgoing, incoming, self.workspace);
        (self.is_in_charge, self.loan) = (true, None);

        let Kept { own, previous, old_initrd } = &mut self.kept;
        if own.is_none() {
            *own = ImageCopy::new(memory, &OwnPayload, 0, layout::image().bytes()).ok();
        }
        let can_take_over = |copy: &&ImageCopy| {
            copy.footprint <= self.room.bytes()
                && copy.manifest().is_some_and(|manifest| {
                    manifest.reads_handover(baton_kho::abi::VERSION)
                        && manifest.reads_store(baton_store::format::VERSION)
                })
                && copy
                    .abilities()
                    .is_some_and(|own| own.adopts_programs(baton_programs::format::VERSION))
        };
        let image = previous.as_ref().filter(can_take_over).or(own.as_ref());
        if image.and_then(|image| self.planner.plan(image, own.as_ref(), self.room, None)).is_none()
        {
            warn!("a crash will end the machine: there is no memory for a copy of the kernel");
            self.policy.give_up();
            return Ok(());
        }
        old_initrd.clear();
        if Net::active().is_none() {
            let net = self.planner.net;
            net.set_running(Identity::new(self.room, manifest()));
            // SAFETY: it has a plan now.
            unsafe { net.activate() };
            watchdog::connect(net);
        }
        self.fill_reserve(memory);
        Ok(())
    }

    /// Of the two images, the next kernel keeps only one, so the other counts towards the reserve.
    fn fill_reserve(&mut self, memory: &'static Memory) {
        let image = self.kept.own.as_ref().map_or(0, ImageCopy::pages);
        let wanted =
            (RadixTree::max_nodes(memory.ram(), Order::MAX_ALLOC) + PAGES_TO_START).max(image);
        let mut left = wanted.saturating_sub(self.kept.previous.as_ref().map_or(0, |_| image));
        while let Ok(folios) = memory.alloc_set(left, Layout::Dense, Pool::Unmovable, None) {
            left -= folios.set().pages();
            self.reserve.push(folios);
        }
    }

    /// The image that takes the place of a successor that crashes. Only in rescue mode can that be
    /// the predecessor's.
    fn way_back(kept: &Kept) -> Option<&ImageCopy> {
        kept.own.as_ref().or(kept.previous.as_ref())
    }

    /// Whether the net would cover `image`. If so, this gives it the room that a way back needs.
    pub fn cover(&self, image: &mut Image) -> bool {
        let way_back =
            Self::way_back(&self.kept).filter(|_| keeps_net(image) && Net::active().is_some());
        way_back.map(|copy| image.widen(copy.footprint)).is_some()
    }

    /// Makes the net ready for the jump to `loaded`, and says whether it is to stay. `copy` is the
    /// successor's payload, and `initrd` its initrd if this kernel's would not outlast its start.
    pub fn before_jump(
        &mut self,
        handovers: &Handovers,
        hop: &Hop,
        loaded: &Loaded,
        copy: Option<&ImageCopy>,
        initrd: Option<(u64, u64)>,
    ) -> bool {
        let net = self.planner.net;
        if Net::active().is_none() {
            return false;
        }
        let room = Span::covering(loaded.entry() & !(PAGE_SIZE - 1), hop.image.footprint());
        let successor = room.zip(hop.image.manifest().filter(|_| keeps_net(&hop.image)));
        let planned =
            Self::way_back(&self.kept).zip(successor).and_then(|(image, (room, manifest))| {
                // In rescue mode the ledger already says what is passed on.
                if handovers.refusal().is_none() {
                    let outgoing = handovers.outgoing().filter(|_| handovers.hands_over());
                    self.notary.hand_over(outgoing.map(Outgoing::handover).as_ref());
                }
                self.planner.plan(image, copy, room, initrd)?;
                net.set_running(Identity::new(room, *manifest));
                Some(())
            });
        match planned {
            Some(()) => self.policy.watch_start_of(&hop.cmdline),
            None => watchdog::disconnect(net),
        }
        planned.is_some()
    }
}

impl Participant for Recovery {
    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        if self.is_in_charge { Ok(()) } else { self.take_charge(handovers) }
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        if keeps_net(&hop.image) {
            return vec![];
        }
        let warning =
            "the successor knows nothing of recovery, so there is no way back if it crashes";
        let mut losses = vec![Loss::notice(warning.into())];
        if handovers.refusal().is_some() && self.notary.is_live() {
            let loss =
                Loss::of_data("all data from before the crash will be dropped".into(), "data", 0);
            losses.push(
                loss.needing_force(
                    "this would drop all data from before the crash: add --force to do it anyway"
                        .into(),
                ),
            );
        }
        losses
    }
}
