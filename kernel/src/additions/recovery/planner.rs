//! Writing the net's plan.

use baton_mem::{Span, SpanSet};
use baton_recovery::{Identity, ImageCopy, Pair, Plan};

use super::net::Net;
use crate::Boot;

/// Where an initrd lies.
pub struct InitrdPlace {
    pub addr: u64,
    pub size: u64,
}

/// Each of its plans starts a kernel with this kernel's parameters and command line.
pub struct Planner {
    pub net: Net,
    plans: &'static mut Pair<Plan>,
    boot: &'static Boot,
    ticks: u64,
    /// What the handler is known to reach.
    mapped: SpanSet,
}

impl Planner {
    /// The start of such a kernel may take `ticks` ticks of the watchdog.
    pub fn new(net: Net, plans: &'static mut Pair<Plan>, boot: &'static Boot, ticks: u64) -> Self {
        Self { net, plans, boot, ticks, mapped: SpanSet::default() }
    }

    fn reach(&mut self, span: Span) -> Option<()> {
        if !Span::BELOW_4G.contains(span) && !self.mapped.contains(span) {
            self.mapped.add(self.net.map(span).ok()?);
        }
        Some(())
    }

    /// From now on a crash starts `image` in `room`, with `initrd` or else this kernel's. `running`
    /// is the image that would have crashed.
    pub fn plan(
        &mut self,
        image: &ImageCopy,
        running: Option<&ImageCopy>,
        room: Span,
        initrd: Option<InitrdPlace>,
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
            if let Some(InitrdPlace { addr, size }) = initrd {
                plan.params.set_initrd(addr, size);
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
