//! Keeping the safety net up to date while a kernel runs.
//!
//! A crash can come at any instruction, so the net's plan and ledger must always name an image and
//! data that fit together. They change when a kernel's predecessor jumps, and when it has finished
//! its start. After that the plan follows each change in the standing of a kernel.
//!
//! | from | a crash starts | with |
//! | --- | --- | --- |
//! | the predecessor's jump | the predecessor's image, with its command line | the handover, which this kernel leaves unchanged |
//! | the end of this kernel's start | the kernel that [`Kernels::fallback`] chooses | the data as it then is |

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::cell::Cell;

use anyhow::Result;
use baton_kho::radix::RadixTree;
use baton_kho::salvage::Original;
use baton_kho::{Handover, Outgoing};
use baton_mem::{FolioSet, Layout, Memory, Order, PAGE_SIZE, Pages, Pool, Span};
use baton_recovery::{
    Fallback, Identity, ImageCopy, KeptKernel, Kernels, Reason, Rollback, SharedLedger, Standing,
};
use baton_store::Store;
use baton_update::{Files, Handovers, Hop, Loss, Participant};
use log::warn;

use super::for_others::last_crash;
use super::formats::{can_take_over, keeps_assessment, keeps_net};
use super::inherit::{Inherited, Start};
use super::net::Net;
use super::planner::{Draft, Planner};
use super::policy::Policy;
use super::{own_image, watchdog};
use crate::Boot;
use crate::arch::trap::ResidentTables;
use crate::arch::{clock, layout};
use crate::image::manifest;
use crate::loader::Successor;
use crate::participants::ByType;

/// The pages that a starting kernel needs for its outgoing handover, in addition to the copy of the
/// incoming radix tree.
const PAGES_TO_START: u64 = 32;

/// The participant of a kernel that has a net.
pub struct Recovery {
    pub start: Start,
    planner: Planner,
    ledger: SharedLedger,
    pub kernels: Kernels,
    /// The rollback that has started this kernel, if one has.
    pub rollback: Option<Rollback>,
    /// The fallback and this kernel's standing, as the plan has them.
    planned: Option<(Fallback, Standing)>,
    /// What the load that is under way is for.
    pub purpose: Cell<Purpose>,
    pub loaded: Option<Loaded>,
    /// What only the predecessor would need if it came back: its initrd, and its last good kernel.
    old_initrd: Option<Pages>,
    old_good: Option<KeptKernel>,
    kept: Option<KeptHandover>,
    /// Memory that is allocated but never used. No handover lists it, so the next kernel finds it
    /// free, however full the rest of RAM is.
    reserve: Vec<FolioSet>,
    /// The memory that is set aside for this kernel's image. It is also large enough for the image
    /// that would take over after a crash.
    pub room: Span,
    /// The memory of the page allocator's metadata, if that lies outside the image. A kernel that
    /// takes over can put its own metadata there.
    workspace: Option<Span>,
    /// Whether this kernel has replaced its predecessor's plan and ledger with its own.
    is_in_charge: bool,
    pub policy: Policy,
}

/// What a successor is loaded for.
#[derive(Clone, Copy, Default)]
pub enum Purpose {
    #[default]
    Update,
    Trial {
        seconds: u32,
    },
    Rollback(Reason),
}

/// What recovery knows of the successor that is loaded.
pub struct Loaded {
    pub purpose: Purpose,
    /// An untouched copy of its payload. The successor inherits the copy, and falls back on it if
    /// its own successor crashes. Without one, it makes a copy itself when it has started.
    pub image: Option<Arc<ImageCopy>>,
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
    /// 1. The terms of [`Inherited::take_kernels`] hold.
    pub unsafe fn join(
        mut inherited: Inherited,
        boot: &'static Boot,
        memory: &'static Memory,
        kept: Option<KeptHandover>,
        store: Store,
        participants: &mut ByType,
    ) -> Files {
        // SAFETY: the caller's promise is passed on.
        let (mut kernels, old_initrd) = unsafe { inherited.take_kernels(boot, memory) };
        let Inherited { start, plans, ledger, journal, room, .. } = inherited;
        let recovery = Self {
            start,
            policy: Policy::new(plans.net, &boot.cmdline, kernels.standing.deadline().is_some()),
            rollback: plans.assessment().and_then(|assessment| assessment.rollback()),
            planner: Planner::new(plans, boot),
            ledger,
            old_good: kernels.promote_previous(),
            old_initrd,
            kernels,
            planned: None,
            purpose: Cell::default(),
            loaded: None,
            kept,
            reserve: Vec::new(),
            room,
            workspace: boot.metadata.filter(|span| !layout::image().contains(*span)),
            is_in_charge: false,
        };
        participants.0.push(Box::new(recovery));
        Files::recoverable(store, Some(journal))
    }

    pub fn net(&self) -> Net {
        self.planner.plans.net
    }

    /// Whether a successor can be told of a trial and of the last good kernel.
    pub fn can_pass_on_assessment(&self) -> bool {
        Net::active().is_some() && self.planner.plans.has_room_for_assessments()
    }

    /// Points the ledger at this kernel's data and writes a new plan. What was kept only so that
    /// the predecessor could come back is freed.
    fn take_charge(&mut self, handovers: &mut Handovers) -> Result<()> {
        // Damaged code may have restored nonsense, and this is the last moment at which a crash
        // leads back to the handover as it came.
        if let Some(copy) = &self.kernels.image {
            own_image::check_code(copy);
        }
        let memory = handovers.memory();
        let (outgoing, incoming) = handovers.both()?;
        self.ledger.go_live(outgoing, incoming, self.workspace);
        self.is_in_charge = true;
        self.kept = None;

        if self.kernels.image.is_none() {
            self.kernels.image = own_image::copy(memory).map(Arc::new);
        }
        if self.replan().is_none() {
            warn!("a crash will end the machine: there is no memory for a copy of the kernel");
            self.policy.give_up();
            return Ok(());
        }
        (self.old_initrd, self.old_good) = (None, None);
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

    /// The kernel that ought to take over if this one crashed now.
    pub fn fallback(&self) -> Option<Fallback> {
        let fits = |image: &ImageCopy| can_take_over(image, self.room);
        self.kernels.fallback(clock::now(), self.policy.keeps_crashing(), &fits)
    }

    /// Whether [`Self::replan`] would change the plan.
    pub fn is_plan_outdated(&self) -> bool {
        let wanted = self.fallback().map(|fallback| (fallback, self.kernels.standing));
        self.planned.is_some() && self.planned != wanted
    }

    /// Plans the present [`Self::fallback`]. Until this kernel is in charge, the plan has to stay
    /// its predecessor's.
    pub fn replan(&mut self) -> Option<()> {
        let choice = self.fallback().filter(|_| self.is_in_charge)?;
        let fallback = &self.kernels.to_start(choice)?;
        self.planned = Some((choice, self.kernels.standing));
        self.planner.plan(&Draft {
            fallback,
            room: self.room,
            ticks: self.policy.ticks_to_start(&fallback.cmdline),
            initrd_of: None,
            running: self.kernels.image.as_deref(),
            standing: self.kernels.standing,
            rollback: self.rollback,
            good: self.kernels.good.as_ref(),
        })
    }

    /// Sets aside enough memory for the next kernel to start, and for two more copies of an image
    /// than its own. So the free memory does not depend on how many kernels are kept.
    fn fill_reserve(&mut self, memory: &'static Memory) {
        let image = self.kernels.image.as_ref().map_or(0, |image| image.pages());
        let to_start = RadixTree::max_nodes(memory.ram(), Order::MAX_ALLOC) + PAGES_TO_START;
        // Of three copies, the next kernel keeps two at most and can use the pages of the third. So
        // the copies count as set aside.
        let mut left = (to_start.max(image) + image).saturating_sub(self.kernels.pages_of_others());
        while let Ok(folios) = memory.alloc_set(left, Layout::Dense, Pool::Unmovable, None) {
            left -= folios.set().pages();
            self.reserve.push(folios);
        }
    }

    /// The kernel that takes the place of a successor that crashes while it starts. A kernel in
    /// rescue mode may have no copy of its own, and then offers its predecessor.
    pub fn way_back(&self) -> Option<KeptKernel> {
        self.kernels.to_start(Fallback::Itself).or_else(|| self.kernels.previous.clone())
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
        let Some(standing) = self.plan_way_back(handovers, hop, successor) else {
            watchdog::disconnect(net);
            return None;
        };
        if !keeps_assessment(&hop.image) {
            // The successor will use the pages of the good kernel for other things.
            self.planner.plans.set_assessed(false);
        }
        let staged = successor.loaded.spans().filter(|_| successor.loaded.is_staged());
        let is_trial = standing.deadline().is_some();
        self.policy.watch_start_of(&hop.cmdline, staged.map(Span::bytes).sum(), is_trial);
        Some(net.resident_tables())
    }

    /// Makes the plan and the ledger bring this kernel back if the successor crashes, and returns
    /// the successor's standing. Returns `None` if there is no way back.
    fn plan_way_back(
        &mut self,
        handovers: &Handovers,
        hop: &Hop,
        successor: &Successor,
    ) -> Option<Standing> {
        let (loaded, Loaded { purpose, image }) = (&successor.loaded, self.loaded.as_ref()?);
        let its_manifest = hop.image.manifest().filter(|_| keeps_net(&hop.image))?;
        let room = Span::covering(loaded.entry() & !(PAGE_SIZE - 1), hop.image.footprint())?;
        let (mut standing, mut rollback) = (Standing::Unproven, None);
        let (mut fallback, mut good) = (self.way_back(), self.kernels.good.as_ref());
        match *purpose {
            Purpose::Update => {}
            Purpose::Trial { seconds } => {
                let deadline = clock::now() + u64::from(seconds) * 1000 * clock::ticks_per_ms();
                standing = Standing::OnTrial { deadline };
            }
            Purpose::Rollback(reason) => {
                // This kernel is given up, so the good one is its own fallback.
                (standing, rollback) =
                    (Standing::Good, Some(Rollback { from: manifest(), reason }));
                fallback = good.take().cloned();
            }
        }
        let fallback = &fallback?;
        // In rescue mode the ledger already says what is passed on.
        if handovers.refusal().is_none() {
            let outgoing = handovers.outgoing().filter(|_| handovers.hands_over());
            self.ledger.hand_over(outgoing.map(Outgoing::handover).as_ref());
        }
        // This kernel would come back with its own initrd, unless the successor has the same one,
        // or the jump overwrites it.
        let initrd_of = (successor.inherits_initrd || loaded.is_staged()).then_some(successor);
        let (ticks, running) = (self.policy.ticks_to_start(&fallback.cmdline), image.as_deref());
        let draft = Draft { fallback, room, ticks, initrd_of, running, standing, rollback, good };
        self.planner.plan(&draft)?;
        self.net().set_running(Identity::new(room, *its_manifest));
        Some(standing)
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
        if last_crash().is_some() {
            losses.push(Loss::notice("the report of the last crash will be lost".into()));
        }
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
            self.loaded = None;
        }
    }
}
