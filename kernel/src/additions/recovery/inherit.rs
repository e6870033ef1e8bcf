//! Taking over the safety net that an earlier kernel has left.
//!
//! The net may hold a crash that nobody has reported yet. Its plan also points to copies of kernel
//! images, which no handover lists. A starting kernel has to reserve those pages before it
//! allocates any, and give them owners once its page allocator runs.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use baton_mem::{EarlyAllocator, Memory, Pages, Ram, Span, SpanSet};
use baton_recovery::{ImageCopy, Pair, Plan, SharedLedger, StoredImage};
use baton_store::Journal;
use log::warn;

use super::net::{MAX_ATTEMPTS, Net};
use super::watchdog;
use crate::additions::pc::apic;
use crate::arch::{layout, power};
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
}

/// Reports the crash that has started this kernel, if one has, and ends the machine if that is
/// what `on_crash=` says. It needs nothing but the console.
pub fn report_crash(net: Net) -> Start {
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
        power::exit_when_able(power::PANIC_STATUS);
    }
    if failures <= 1 { Start::Recovery } else { Start::Rescue }
}

/// A net, as this kernel has found or made it.
pub struct Inherited {
    pub net: Net,
    pub start: Start,
    pub plans: &'static mut Pair<Plan>,
    pub ledger: SharedLedger,
    pub journal: &'static mut Journal,
    /// The memory that is set aside for this kernel's image. It is also large enough for the image
    /// that would take over after a crash.
    pub room: Span,
    /// The pieces of the image that a crash would start, until there is a page allocator to own
    /// them. That image is the predecessor's, or after a crash this kernel's.
    planned: Option<Vec<Span>>,
    /// The pieces of the copy of this kernel's image that the predecessor has made.
    running: Option<Vec<Span>>,
    /// The plan's initrd, if that is not this kernel's.
    initrd: Option<Span>,
}

/// The owners of the pages that [`Inherited::reserve`] has kept from the allocator.
pub struct Images {
    /// A copy of this kernel's image, and one of its predecessor's.
    pub running: Option<ImageCopy>,
    pub previous: Option<ImageCopy>,
    /// The initrd that the predecessor would come back with.
    pub old_initrd: Option<Pages>,
}

impl Images {
    /// The image that takes the place of a successor that crashes. A kernel in rescue mode may
    /// have no copy of its own, and then offers its predecessor's.
    pub fn way_back(&self) -> Option<&ImageCopy> {
        self.running.as_ref().or(self.previous.as_ref())
    }
}

impl Inherited {
    /// Takes charge of the parts of `net` that have a single owner.
    ///
    /// # Safety
    /// 1. This function is called only once.
    pub unsafe fn new(net: Net, start: Start) -> Self {
        // SAFETY: the caller's promise is passed on.
        let parts = unsafe { net.parts() };
        Self {
            net,
            start,
            plans: parts.plans,
            ledger: SharedLedger::new(parts.ledger),
            journal: parts.journal,
            room: layout::image(),
            planned: None,
            running: None,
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
        Some(unsafe { Self::new(net, Start::Ordinary) })
    }

    /// Reserves in `early` the memory that the plan points to, skipping anything that is not unused
    /// RAM. Returns the pages of the images and the initrd, which get owners later. The room behind
    /// this kernel's image stays reserved for good.
    pub fn reserve(&mut self, ram: &Ram, early: &mut EarlyAllocator) -> SpanSet {
        let (plan, image) = (self.plans.get(), layout::image());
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

        self.planned = plan.image.take_from(&mut available);
        // After a crash, the image that was running is of no more use.
        if self.start == Start::Ordinary {
            self.running = plan.running_image.take_from(&mut available);
        }
        let (addr, size) = plan.params.initrd();
        self.initrd =
            Span::covering(addr, size).filter(|span| size > 0 && available.contains(*span));

        let mut kept = SpanSet::default();
        let images = [&self.planned, &self.running].into_iter().flatten();
        for &span in images.flatten().chain(&self.initrd) {
            kept.add(span);
            early.reserve(span);
        }
        kept
    }

    /// Gives owners to the pages that [`Self::reserve`] has returned.
    ///
    /// # Safety
    /// 1. What [`Self::reserve`] has returned is allocated in `memory`, and has no other owner.
    pub unsafe fn take_images(&mut self, memory: &'static Memory) -> Images {
        // SAFETY: the caller vouches for the pages, and no two spans overlap.
        let own = |span: Span| unsafe { Pages::from_raw(memory, span) };
        let inherit = |pieces: Option<Vec<Span>>, stored: &StoredImage| {
            Some(ImageCopy::inherit(pieces?.into_iter().map(own).collect(), stored.footprint))
        };
        let planned = inherit(self.planned.take(), &self.plans.get().image);
        let running = inherit(self.running.take(), &self.plans.get().running_image);
        let old_initrd = self.initrd.take().map(own);
        match self.start {
            Start::Ordinary => Images { running, previous: planned, old_initrd },
            Start::Recovery | Start::Rescue => {
                Images { running: planned, previous: None, old_initrd }
            }
        }
    }
}
