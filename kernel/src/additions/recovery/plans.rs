//! The net's plan and its assessment, which always change together.
//!
//! A crash starts the kernel that the plan names, and the handler would start that one again and
//! again. So the first thing that a kernel does when it takes over is to point the plan at the last
//! good kernel. That needs neither a page allocator nor anything from the loader.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use baton_recovery::{Assessment, Pair, Plan, Reason, Rollback};

use super::net::{Assessments, Net};

/// The owner of the net's two plans and their assessments.
pub struct Plans {
    pub net: Net,
    plans: &'static mut Pair<Plan>,
    assessments: Option<&'static mut Assessments>,
    /// Whether the current plan comes from a kernel that has written its assessment too.
    is_assessed: bool,
}

impl Plans {
    /// Call this before the crash that has started this kernel is counted.
    pub fn new(
        net: Net,
        plans: &'static mut Pair<Plan>,
        assessments: Option<&'static mut Assessments>,
    ) -> Self {
        let is_valid = |it: &&mut Assessments| it.valid_for.load(Relaxed) == stamp(net);
        Self { net, plans, is_assessed: assessments.as_ref().is_some_and(is_valid), assessments }
    }

    pub fn plan(&self) -> &Plan {
        self.plans.get()
    }

    /// The plan's assessment, unless a kernel that knows nothing of trials has had the net since.
    pub fn assessment(&self) -> Option<&Assessment> {
        Some(&self.assessments.as_ref().filter(|_| self.is_assessed)?.copies[self.plans.index()])
    }

    pub fn has_room_for_assessments(&self) -> bool {
        self.assessments.is_some()
    }

    /// Lets `write` fill in a new plan and its assessment, and then makes both current at once.
    pub fn switch(&mut self, write: impl FnOnce(&mut Plan, Option<&mut Assessment>)) {
        if self.assessments.is_none() {
            self.assessments = self.net.add_assessments();
        }
        let spare = self.plans.index() ^ 1;
        let assessment = self.assessments.as_mut().map(|it| &mut it.copies[spare]);
        self.plans.switch(|plan, _| write(plan, assessment));
        self.set_assessed(true);
    }

    /// Says whether the next kernel may trust the assessment.
    pub fn set_assessed(&mut self, is_assessed: bool) {
        self.is_assessed = is_assessed;
        if let Some(assessments) = &self.assessments {
            assessments.valid_for.store(if is_assessed { stamp(self.net) } else { 0 }, SeqCst);
        }
    }

    /// Notes that the plan's kernel has become the running one, and plans the last good kernel for
    /// the case that this one fails too.
    pub fn take_over(&mut self) {
        let (net, index, is_assessed) = (self.net, self.plans.index(), self.is_assessed);
        let assessments = self.assessments.as_mut().filter(|_| is_assessed);
        let mut is_good_next = false;
        self.plans.switch(|new, old| {
            new.clone_from(old);
            new.running_image.clone_from(&old.image);
            new.params_addr = net.physical(&new.params);
            new.params.set_cmdline_addr(net.physical(&new.cmdline));
            new.params.move_efi_state(net.physical(&new.efi));
            let Some(Assessments { copies, .. }) = assessments else { return };
            let Ok([before, after]) = copies.get_disjoint_mut([index, index ^ 1]) else { return };
            assess_take_over(net, old, before, after);
            is_good_next = after.good_image.count > 0 && after.can_good_take_over != 0;
            if is_good_next {
                new.kernel.manifest = after.good_manifest;
                new.image.clone_from(&after.good_image);
                new.set_cmdline(after.good_cmdline());
                after.planned = after.good;
            }
        });
        self.set_assessed(is_assessed);
        if is_good_next {
            // The failures so far are not the good kernel's, which gets all its attempts.
            net.control().attempts.store(0, Relaxed);
        }
    }
}

/// Writes to `after` what `before` becomes when the kernel of `plan` takes over.
fn assess_take_over(net: Net, plan: &Plan, before: &Assessment, after: &mut Assessment) {
    after.clone_from(before);
    after.running = before.planned;
    let is_same_cmdline = before.good_cmdline() == plan.cmdline();
    if before.good_image.is_same(&plan.image) && is_same_cmdline {
        after.set_good(None, false);
    }
    let (crash, standing) = (net.crash(), before.running.standing());
    let is_restart =
        plan.image.is_same(&plan.running_image) && standing == after.running.standing();
    let has_failed_trial = standing.has_failed_trial(crash.time);
    let reason = if has_failed_trial { Reason::TrialEnded } else { Reason::Crashed };
    after.set_rollback((!is_restart).then_some(Rollback { from: crash.kernel.manifest, reason }));
}

/// The value of [`Assessments::valid_for`] that is valid now.
fn stamp(net: Net) -> u64 {
    net.control().crashes.load(Relaxed).wrapping_add(1)
}
