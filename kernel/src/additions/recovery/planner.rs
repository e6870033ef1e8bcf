//! Writing the plan, which tells the trap handler how to start a kernel after a crash.
//!
//! The handler cannot do a loader's work. So the plan holds all that a loader would supply: the
//! image, the boot parameters and the command line. The handler's page tables must also map all
//! that it copies.

use baton_mem::{Span, SpanSet};
use baton_recovery::{Identity, ImageCopy, Pair, Plan};

use super::net::Net;
use crate::Boot;
use crate::loader::Successor;

/// The writer of the net's plans. Each plan starts a kernel with this kernel's boot parameters and
/// command line.
pub struct Planner {
    pub net: Net,
    plans: &'static mut Pair<Plan>,
    boot: &'static Boot,
    ticks: u64,
    /// The memory that this planner has added to the handler's page tables.
    mapped: SpanSet,
}

impl Planner {
    /// A kernel that one of the plans starts gets `ticks` ticks of the watchdog to finish its
    /// start.
    pub fn new(net: Net, plans: &'static mut Pair<Plan>, boot: &'static Boot, ticks: u64) -> Self {
        Self { net, plans, boot, ticks, mapped: SpanSet::default() }
    }

    /// Makes sure that the handler's page tables map `span`.
    fn reach(&mut self, span: Span) -> Option<()> {
        if !Span::BELOW_4G.contains(span) && !self.mapped.contains(span) {
            self.mapped.add(self.net.map(span).ok()?);
        }
        Some(())
    }

    /// Switches to a plan that starts `image` in `room`. That kernel gets the initrd of the
    /// successor `initrd_of`, or else this kernel's. `running` is a copy of the kernel whose crash
    /// the plan is for, which finds the copy there when it starts.
    pub fn plan(
        &mut self,
        image: &ImageCopy,
        running: Option<&ImageCopy>,
        room: Span,
        initrd_of: Option<&Successor>,
    ) -> Option<()> {
        let (net, manifest) = (self.net, image.manifest()?);
        for span in image.spans().chain([room]) {
            self.reach(span)?;
        }
        self.plans.switch(|plan, _| {
            plan.kernel = Identity::new(room, manifest);
            plan.image.set(Some(image));
            plan.running_image.set(running);
            plan.ticks = self.ticks;
            plan.params_addr = net.physical(&plan.params);
            plan.params.clone_from(&self.boot.params);
            plan.params.header.setup_data = 0.into();
            plan.params.set_cmdline_addr(net.physical(&plan.cmdline));
            if let Some(successor) = initrd_of {
                plan.params.set_initrd(successor.loaded.initrd(), successor.initrd_size);
            }
            let efi = self.boot.efi.pass_on(&mut plan.params, net.physical(&plan.efi));
            plan.efi[..efi.len()].copy_from_slice(&efi);
            let len = self.boot.cmdline.len().min(plan.cmdline.len() - 1);
            plan.cmdline[..len].copy_from_slice(&self.boot.cmdline.as_bytes()[..len]);
            plan.cmdline[len] = 0;
        });
        Some(())
    }
}
