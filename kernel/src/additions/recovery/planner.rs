//! Writing the plan, which tells the trap handler how to start a kernel after a crash.
//!
//! The handler cannot do a loader's work. So the plan holds all that a loader would supply: the
//! image, the boot parameters and the command line. The handler's page tables must also map all
//! that it copies.

use baton_mem::{Span, SpanSet};
use baton_recovery::{Identity, ImageCopy, KeptKernel, Rollback, Standing};

use super::formats::can_take_over;
use super::plans::Plans;
use crate::Boot;
use crate::loader::Successor;

/// What a plan and its assessment are to say.
pub struct Draft<'a> {
    /// The kernel that a crash starts, the memory that it is copied to, and how many ticks of the
    /// watchdog it gets for its start.
    pub fallback: &'a KeptKernel,
    pub room: Span,
    pub ticks: u64,
    /// The fallback gets the initrd of this successor, or else this kernel's.
    pub initrd_of: Option<&'a Successor>,
    /// A copy of the kernel whose crash the plan is for, which finds the copy there when it starts.
    pub running: Option<&'a ImageCopy>,
    /// The standing of that kernel, and the rollback that starts it or has started it.
    pub standing: Standing,
    pub rollback: Option<Rollback>,
    pub good: Option<&'a KeptKernel>,
}

/// The writer of the net's plans. Each plan starts a kernel with this kernel's boot parameters.
pub struct Planner {
    pub plans: Plans,
    boot: &'static Boot,
    /// The memory that this planner has added to the handler's page tables.
    mapped: SpanSet,
}

impl Planner {
    pub fn new(plans: Plans, boot: &'static Boot) -> Self {
        Self { plans, boot, mapped: SpanSet::default() }
    }

    /// Makes sure that the handler's page tables map `span`.
    fn reach(&mut self, span: Span) -> Option<()> {
        if !Span::BELOW_4G.contains(span) && !self.mapped.contains(span) {
            self.mapped.add(self.plans.net.map(span).ok()?);
        }
        Some(())
    }

    /// Switches to the plan `draft`. After a failure the old plan still counts.
    pub fn plan(&mut self, draft: &Draft<'_>) -> Option<()> {
        let (net, boot, fallback) = (self.plans.net, self.boot, draft.fallback);
        let manifest = fallback.image.manifest()?;
        for span in fallback.image.spans().chain([draft.room]) {
            self.reach(span)?;
        }
        let can_good_take_over = draft.good.is_some_and(|good| {
            can_take_over(&good.image, draft.room)
                && good.image.spans().all(|span| self.reach(span).is_some())
        });
        self.plans.switch(|plan, assessment| {
            plan.kernel = Identity::new(draft.room, manifest);
            plan.image.set(Some(&fallback.image));
            plan.running_image.set(draft.running);
            plan.ticks = draft.ticks;
            plan.params_addr = net.physical(&plan.params);
            plan.params.clone_from(&boot.params);
            plan.params.header.setup_data = 0.into();
            plan.params.set_cmdline_addr(net.physical(&plan.cmdline));
            if let Some(successor) = draft.initrd_of {
                plan.params.set_initrd(successor.loaded.initrd(), successor.initrd_size);
            }
            let efi = boot.efi.pass_on(&mut plan.params, net.physical(&plan.efi));
            plan.efi[..efi.len()].copy_from_slice(&efi);
            plan.set_cmdline(&fallback.cmdline);
            if let Some(assessment) = assessment {
                assessment.running.set(draft.standing, draft.running);
                assessment.planned.set(fallback.standing, Some(&fallback.image));
                assessment.set_good(draft.good, can_good_take_over);
                assessment.set_rollback(draft.rollback);
            }
        });
        Some(())
    }
}
