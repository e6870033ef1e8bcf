//! What a kernel that starts finds in the net: a crash to report, images to keep, and maybe data.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use baton_boot::acpi;
use baton_mem::{EarlyAllocator, Memory, Pages, PhysMemory, Ram, Span, SpanSet};
use baton_recovery::{ImageCopy, Notary, Pair, Plan, StoredImage};
use baton_store::Journal;
use log::warn;

use super::net::{MAX_ATTEMPTS, Net};
use super::{report, watchdog};
use crate::arch::{apic, layout};
use crate::boot_info::Boot;

/// After this many crashes in a row, each soon after a prompt, recovery counts as failing.
const MAX_STREAK: u64 = 8;
/// Where a PC has it, if ACPI does not say.
const USUAL_IO_APIC: u32 = 0xfec0_0000;

/// Why this kernel has been started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    /// By a loader or a kexec.
    Ordinary,
    /// By the trap handler, to take over.
    Recovery,
    /// By the trap handler, after the kernel that was to take over has crashed too.
    Rescue,
}

/// A net, as this kernel has found or made it.
pub struct Inherited {
    pub net: Net,
    pub start: Start,
    pub plans: &'static mut Pair<Plan>,
    pub notary: Notary,
    pub journal: &'static mut Journal,
    /// The place of this kernel, which is large enough for the one that would replace it.
    pub room: Span,
    found: Found,
}

/// The memory that the plan leads to. Each image has its pieces and its footprint.
#[derive(Default)]
struct Found {
    /// The image that a crash would start: the predecessor's, or after a crash this kernel's own.
    planned: (Vec<Span>, u64),
    running: (Vec<Span>, u64),
    /// The plan's initrd, if that is not this kernel's.
    initrd: Option<Span>,
}

/// What [`Inherited::reserve`] has kept from the allocator, now with owners.
#[derive(Default)]
pub struct Kept {
    pub own: Option<ImageCopy>,
    pub previous: Option<ImageCopy>,
    pub old_initrd: Vec<Pages>,
}

/// Reports the crash that has started this kernel, if one has. It needs nothing but the console.
pub fn why_started(net: Net) -> Start {
    let control = net.control();
    if control.is_fresh.load(Relaxed) == 0 {
        return Start::Ordinary;
    }
    // The NMI that has ended the last kernel may still be latched.
    apic::drain();
    control.is_fresh.store(0, Relaxed);
    control.is_on_record.store(1, Relaxed);
    control.crashes.fetch_add(1, Relaxed);
    control.streak.fetch_add((!net.crash().is_from_outside()).into(), Relaxed);
    // Each start that fails counts, and so does each crash from the last of a streak on.
    let failures = control.attempts.load(Relaxed)
        + control.streak.load(Relaxed).saturating_sub(MAX_STREAK - 1);
    report::announce(net, failures >= MAX_ATTEMPTS);
    if failures <= 1 { Start::Recovery } else { Start::Rescue }
}

impl Inherited {
    /// # Safety
    /// 1. It is called once.
    pub unsafe fn new(net: Net, start: Start) -> Self {
        // SAFETY: the caller's promise is passed on.
        let parts = unsafe { net.parts() };
        let (plans, notary, journal) = (parts.plans, Notary::new(parts.ledger), parts.journal);
        Self { net, start, plans, notary, journal, room: layout::image(), found: Found::default() }
    }

    /// Makes a net, for a kernel that has inherited none.
    ///
    /// # Safety
    /// 1. The terms of [`Net::build`] hold.
    pub unsafe fn build(boot: &Boot, physical: &dyn PhysMemory) -> Option<Self> {
        let initrd =
            Span::covering(boot.initrd.raw().as_ptr() as u64, boot.initrd.raw().len() as u64)?;
        // SAFETY: the caller's promises are passed on.
        let Some(net) = (unsafe { Net::build(&boot.params, initrd) }) else {
            warn!("a crash will end the machine: there is no room for the safety net below 1 MiB");
            return None;
        };
        let (io_apic, pin) =
            acpi::io_apic_pin(physical, boot.params.acpi_rsdp_addr.get(), watchdog::RTC_IRQ)
                .unwrap_or((USUAL_IO_APIC, watchdog::RTC_IRQ));
        net.control().io_apic[0].store(io_apic.into(), Relaxed);
        net.control().io_apic[1].store(pin.into(), Relaxed);
        // SAFETY: a net is built only if none is inherited.
        Some(unsafe { Self::new(net, Start::Ordinary) })
    }

    /// Keeps all that the plan leads to from `early`, as far as it is sound, and returns the part
    /// that is not kept for good.
    pub fn reserve(&mut self, ram: &Ram, early: &mut EarlyAllocator) -> SpanSet {
        let (plan, image) = (self.plans.get(), layout::image());
        let mut available = ram.spans().clone();
        early.used().iter().chain([image]).for_each(|span| available.remove(span));
        if let Some(room) = plan.kernel.room().filter(|room| room.start() == image.start())
            && let (_, more) = room.split_at(image.pages())
            && !more.is_empty()
            && available.contains(more)
        {
            self.room = room;
            available.remove(more);
            early.reserve(more);
        }

        let mut take = |stored: &StoredImage| {
            (stored.take_from(&mut available).unwrap_or_default(), stored.footprint)
        };
        let planned = take(&plan.image);
        // After a crash, the image that was running is of no more use.
        let running = if self.start == Start::Ordinary {
            take(&plan.running_image)
        } else {
            Default::default()
        };
        let (addr, size) = plan.params.initrd();
        let initrd =
            Span::covering(addr, size).filter(|span| size > 0 && available.contains(*span));
        let kept: SpanSet = planned.0.iter().chain(&running.0).chain(&initrd).copied().collect();
        self.found = Found { planned, running, initrd };
        kept.iter().for_each(|span| early.reserve(span));
        kept
    }

    /// # Safety
    /// 1. What [`Self::reserve`] has returned is allocated in `memory`, and has no other owner.
    pub unsafe fn take_kept(&mut self, memory: &'static Memory) -> Kept {
        let Found { planned, running, initrd } = core::mem::take(&mut self.found);
        // SAFETY: the caller vouches for the pages, and no two spans overlap.
        let own = |span: Span| unsafe { Pages::from_raw(memory, span) };
        let [planned, running] = [planned, running].map(|(pieces, footprint)| {
            let pieces: Vec<Pages> = pieces.into_iter().map(own).collect();
            (!pieces.is_empty()).then(|| ImageCopy::inherit(pieces, footprint))
        });
        let old_initrd = initrd.into_iter().map(own).collect();
        match self.start {
            Start::Ordinary => Kept { own: running, previous: planned, old_initrd },
            Start::Recovery | Start::Rescue => Kept { own: planned, previous: None, old_initrd },
        }
    }
}
