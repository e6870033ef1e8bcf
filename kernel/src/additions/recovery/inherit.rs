//! Taking over the safety net that an earlier kernel has left.
//!
//! The net may hold a crash that nobody has reported yet. Its plan also points to copies of kernel
//! images, which no handover lists. A starting kernel has to reserve those pages before it
//! allocates any, and give them owners once its page allocator runs.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use baton_mem::{EarlyAllocator, Memory, Pages, Ram, Span, SpanSet};
use baton_recovery::{
    AssessmentEntry, ImageCopy, KeptKernel, Kernels, SharedLedger, Standing, StoredImage,
};
use baton_store::Journal;
use log::warn;

use super::net::{MAX_ATTEMPTS, Net};
use super::plans::Plans;
use super::watchdog;
use crate::additions::pc::apic;
use crate::arch::{layout, power};
use crate::image::manifest;
use crate::{Boot, print};

/// After this many crashes in a row, each soon after a prompt, recovery counts as failing.
const MAX_STREAK: u64 = 8;

/// Why this kernel has been started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    /// A loader or a kexec has started it.
    Ordinary,
    /// The trap handler has started it, to take over from a kernel that has crashed.
    Recovery,
    /// The trap handler has started it, after the kernel that was to take over has crashed too.
    Rescue,
    /// The crash ends the machine, and this kernel goes on only until it has found the ACPI tables.
    ToSwitchOff,
}

/// Reports the crash that has started this kernel, if one has, and ends the machine if that is
/// what `on_crash=` says. It needs nothing but the console.
fn report_crash(net: Net) -> Start {
    let control = net.control();
    if control.is_fresh.load(Relaxed) == 0 {
        return Start::Ordinary;
    }
    // The NMI that has ended the last kernel may still be latched.
    apic::drain();
    control.is_fresh.store(0, Relaxed);
    control.is_on_record.store(1, Relaxed);
    control.crashes.fetch_add(1, Relaxed);
    if !net.crash().is_from_outside() {
        control.streak.fetch_add(1, Relaxed);
    }
    // Each failed start counts as a failure. So does each crash in a row from number `MAX_STREAK`
    // on.
    let failures = control.attempts.load(Relaxed)
        + control.streak.load(Relaxed).saturating_sub(MAX_STREAK - 1);
    print!("\n{}", net.crash());
    if failures >= MAX_ATTEMPTS || control.exits.load(Relaxed) != 0 {
        power::exit_qemu(power::PANIC_STATUS);
        return Start::ToSwitchOff;
    }
    if failures <= 1 { Start::Recovery } else { Start::Rescue }
}

/// A net, as this kernel has found or made it.
pub struct Inherited {
    pub start: Start,
    /// This kernel's standing, as its predecessor has noted it.
    pub standing: Standing,
    pub plans: Plans,
    pub ledger: SharedLedger,
    pub journal: &'static mut Journal,
    /// The memory that is set aside for this kernel's image. It is also large enough for each image
    /// that could take over after a crash.
    pub room: Span,
    /// The pieces of each copy of an image, until there is a page allocator to own them.
    copies: Vec<Vec<Span>>,
    /// The plan's initrd, if that is not this kernel's.
    initrd: Option<Span>,
}

impl Inherited {
    /// Takes charge of the parts of `net` that have a single owner, and reports the crash that has
    /// started this kernel, if one has.
    ///
    /// # Safety
    /// 1. This function is called only once.
    pub unsafe fn new(net: Net) -> Self {
        // SAFETY: the caller's promise is passed on.
        let parts = unsafe { net.parts() };
        let mut plans = Plans::new(net, parts.plans, parts.assessments);
        let start = report_crash(net);
        if start != Start::Ordinary {
            plans.take_over();
        }
        Self {
            start,
            standing: plans.assessment().map_or(Standing::Unproven, |it| it.running.standing()),
            plans,
            ledger: SharedLedger::new(parts.ledger),
            journal: parts.journal,
            room: layout::image(),
            copies: Vec::new(),
            initrd: None,
        }
    }

    /// Makes a net, for a kernel that has inherited none.
    ///
    /// # Safety
    /// 1. The terms of [`Net::build`] hold.
    pub unsafe fn build(boot: &Boot) -> Option<Self> {
        let initrd = boot.initrd.raw();
        let initrd = Span::covering(initrd.as_ptr() as u64, initrd.len() as u64)?;
        // SAFETY: the caller's promises are passed on.
        let Some(net) = (unsafe { Net::build(&boot.params, initrd) }) else {
            warn!("a crash will end the machine: there is no room for the safety net below 1 MiB");
            return None;
        };
        watchdog::learn_wiring(net);
        // SAFETY: a net is built only if none is inherited.
        Some(unsafe { Self::new(net) })
    }

    /// Reserves in `early` the memory that the plan points to, skipping anything that is not unused
    /// RAM. Returns the pages of the images and the initrd, which get owners later. The room behind
    /// this kernel's image stays reserved for good.
    pub fn reserve(&mut self, ram: &Ram, early: &mut EarlyAllocator) -> SpanSet {
        let (plan, image) = (self.plans.plan(), layout::image());
        let mut available = ram.spans().clone().without([image]).without(early.used().iter());
        if let Some(room) = plan.kernel.room().filter(|room| room.start() == image.start())
            && let (_, beyond_image) = room.split_at(image.pages())
            && !beyond_image.is_empty()
            && available.contains(beyond_image)
        {
            self.room = room;
            available.remove(beyond_image);
            early.reserve(beyond_image);
        }

        // A copy that is named twice is no longer available the second time.
        let good = self.plans.assessment().map(|assessment| &assessment.good_image);
        for stored in [&plan.image, &plan.running_image].into_iter().chain(good) {
            self.copies.extend(stored.take_from(&mut available));
        }
        let (addr, size) = plan.params.initrd();
        self.initrd =
            Span::covering(addr, size).filter(|span| size > 0 && available.contains(*span));

        let mut kept = SpanSet::default();
        for &span in self.copies.iter().flatten().chain(&self.initrd) {
            kept.add(span);
            early.reserve(span);
        }
        kept
    }

    /// Gives owners to the pages that [`Self::reserve`] has returned: the copies of images, and the
    /// initrd that the predecessor would come back with.
    ///
    /// # Safety
    /// 1. What [`Self::reserve`] has returned is allocated in `memory`, and has no other owner.
    pub unsafe fn take_kernels(
        &mut self,
        boot: &'static Boot,
        memory: &'static Memory,
    ) -> (Kernels, Option<Pages>) {
        // SAFETY: the caller vouches for the pages, and no two spans overlap.
        let own = |span: Span| unsafe { Pages::from_raw(memory, span) };
        let (standing, mut owned) = (self.standing, Vec::<Arc<ImageCopy>>::new());
        let (plan, assessment) = (self.plans.plan(), self.plans.assessment());
        let mut take = |stored: &StoredImage, entry: Option<&AssessmentEntry>| {
            let [addr, _] = Some(stored.pieces[0]).filter(|_| stored.count > 0)?;
            if let Some(at) = self.copies.iter().position(|pieces| pieces[0].addr() == addr) {
                let pieces = self.copies.swap_remove(at).into_iter().map(own).collect();
                let copy = ImageCopy::inherit(pieces, stored.footprint);
                owned.push(Arc::new(copy.with_checksum(entry.map_or(0, |it| it.checksum))));
            }
            owned.iter().find(|copy| copy.spans().next().map(Span::addr) == Some(addr)).cloned()
        };

        let image = take(&plan.running_image, assessment.map(|it| &it.running));
        let planned = take(&plan.image, assessment.map(|it| &it.planned));
        // After a crash the plan names this kernel or the good one, and after a rollback this one.
        let is_predecessor =
            self.start == Start::Ordinary && !plan.image.is_same(&plan.running_image);
        let previous = planned.filter(|_| is_predecessor).map(|image| KeptKernel {
            image,
            cmdline: plan.cmdline().into(),
            // Nothing is known against a predecessor that keeps no assessment, and it has passed on
            // no better kernel.
            standing: assessment.map_or(Standing::Good, |it| it.planned.standing()),
        });
        let good = assessment.and_then(|it| {
            let image = take(&it.good_image, Some(&it.good))?;
            Some(KeptKernel { image, cmdline: it.good_cmdline().into(), standing: Standing::Good })
        });
        let (build_id, cmdline) = (manifest().build_id(), &boot.cmdline);
        let kernels = Kernels { build_id, cmdline, standing, image, previous, good };
        (kernels, self.initrd.take().map(own))
    }
}
