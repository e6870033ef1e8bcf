//! The safety net as it lies in memory.
//!
//! The code that handles a crash must work whatever the kernel has damaged, and even in the middle
//! of a kexec, when no kernel is running. So it lives outside every kernel, with its own stacks,
//! descriptor tables and page tables.
//!
//! The net takes 256 KiB below 1 MiB, where no page allocator manages memory and no handover lists
//! any. Every address space shares its upper half with the net's page tables, so the net is always
//! mapped:
//!
//! ```text
//! | handler | IDT | GDT, TSS, stacks | control | crash | plans | ledger | journal | spare pages |
//!   r-x       rw-
//! ```
//!
//! The spare pages become page tables, and hold the assessments. Released kernels know nothing of
//! the assessments, so those are added to any net that lacks them, whoever has made it.
//!
//! A kernel knows that it has inherited one by the IDT that it is entered with.

use alloc::vec::Vec;
use core::arch::global_asm;
use core::mem::offset_of;
use core::ptr;
use core::sync::atomic::Ordering::{Relaxed, Release};
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use baton_boot::paging::{Access, PageTables};
use baton_boot::{BootParams, E820Entry};
use baton_mem::{AllocError, PAGE_SIZE, Span, SpanSet};
use baton_recovery::{
    Assessment, Crash, EXITS_ADDRESS, Identity, Ledger, MAGIC_ADDRESS, Pair, Plan, VERSION,
};
use baton_store::Journal;
use x86_64::instructions::tables::sidt;

use crate::additions::pc::apic::{self, LATCH_VECTOR};
use crate::arch::trap::{Descriptors, ResidentTables};
use crate::arch::{paging, power};

/// The virtual address of the net. It fits into a sign-extended 32-bit operand, which keeps the
/// handler's instructions short.
const ADDRESS: u64 = baton_recovery::ADDRESS;
const PAGES: u64 = 64;
/// The virtual address of the local APIC's registers, right behind the net.
const APIC: u64 = ADDRESS + PAGES * PAGE_SIZE;
/// The virtual address of the assessments.
const ASSESSMENTS: u64 = APIC + PAGE_SIZE;
const MAGIC: u64 = u64::from_le_bytes(*b"BATNNET\0") | (VERSION as u64) << 56;
/// The memory in which the net may lie. The first 64 KiB are left out, because a BIOS may write to
/// them.
const LOW_MEMORY: Span = Span::covering(64 << 10, (640 - 64) << 10).unwrap();
const GIB: u64 = 1 << 30;
/// The handler gives up when it has started this many kernels in a row and none has reached its
/// prompt.
pub const MAX_ATTEMPTS: u64 = 3;

/// The words that the handler may read or write between any two instructions of a kernel.
#[repr(C)]
pub struct Control {
    magic: AtomicU64,
    physical: AtomicU64,
    root: AtomicU64,
    tables_used: AtomicU64,
    /// The watchdog ends the kernel after this many more ticks. With 0 it watches nothing.
    pub ticks_left: AtomicU64,
    /// Not 0 while the RTC ticks, and the line of an NMI from outside is latched.
    pub is_ticking: AtomicU64,
    /// The time-stamp counter at the last tick that has counted.
    pub last_tick: AtomicU64,
    /// A tick counts only if the time-stamp counter has advanced this much since the last.
    pub least_gap: AtomicU64,
    /// The RTC's control register without periodic interrupts.
    pub rtc_stopped: AtomicU64,
    is_x2apic: AtomicU64,
    /// The address of the I/O APIC, and the RTC's pin there.
    pub io_apic: AtomicU64,
    pub rtc_pin: AtomicU16,
    /// Extra bits for the I/O APIC's entry of that pin, and for the local APIC's entry LINT1.
    /// Earlier releases leave both fields 0 and ignore them.
    pub rtc_wiring: AtomicU16,
    pub nmi_wiring: AtomicU32,
    /// The PCI address of the command register of the device that does DMA, or 0.
    pub dma_device: AtomicU64,
    /// Crashes since a kernel last reached its prompt.
    pub attempts: AtomicU64,
    /// Crashes since a kernel last showed that it works.
    pub streak: AtomicU64,
    /// Crashes since the net was made.
    pub crashes: AtomicU64,
    /// Not 0 from a crash until a kernel has printed its record.
    pub is_fresh: AtomicU64,
    /// Not 0 from the printing of the record until `crash clear`.
    pub is_on_record: AtomicU64,
    /// Not 0 if a crash is to end the machine.
    pub exits: AtomicU64,
}

#[repr(C, align(4096))]
struct Layout {
    handler: [u8; PAGE_SIZE as usize],
    descriptors: Descriptors,
    /// One stack is for exceptions. The other is for an NMI, which may arrive in the middle of an
    /// exception.
    stacks: [[u128; 32]; 2],
    control: Control,
    running: Identity,
    crash: Crash,
    plans: Pair<Plan>,
    ledger: Ledger,
    journal: Journal,
    /// The version of the assessments, or 0 if there are none. Released kernels leave it 0.
    assessments_version: AtomicU64,
}

/// An assessment for each of the two copies of the plan, so that one write switches both.
#[repr(C)]
pub struct Assessments {
    /// They are valid while this is one more than [`Control::crashes`]. A kernel that does not keep
    /// them can get control only through a jump, which clears this, or through a crash, which it
    /// counts.
    pub valid_for: AtomicU64,
    pub copies: [Assessment; 2],
}

// Released kernels pass the net to this one. A change to its layout needs a new `VERSION`.
const _: () = assert!(offset_of!(Layout, journal) == 80384 && size_of::<Layout>() == 90112);
const _: () = assert!(ADDRESS + offset_of!(Layout, control.exits) as u64 == EXITS_ADDRESS);
const _: () = assert!(ADDRESS + offset_of!(Layout, control.magic) as u64 == MAGIC_ADDRESS);

const NET: *mut Layout = ADDRESS as *mut Layout;

macro_rules! address_of {
    ($($field:tt)*) => { ADDRESS as i64 + offset_of!(Layout, $($field)*) as i64 };
}

global_asm!(
    include_str!("handler.s"),
    root = const address_of!(control.root),
    ticks_left = const address_of!(control.ticks_left),
    last_tick = const address_of!(control.last_tick),
    least_gap = const address_of!(control.least_gap),
    rtc_stopped = const address_of!(control.rtc_stopped),
    apic = const APIC as i64,
    is_x2apic = const address_of!(control.is_x2apic),
    is_ticking = const address_of!(control.is_ticking),
    nmi_wiring = const address_of!(control.nmi_wiring),
    latch_vector = const LATCH_VECTOR,
    dma_device = const address_of!(control.dma_device),
    attempts = const address_of!(control.attempts),
    is_fresh = const address_of!(control.is_fresh),
    running = const address_of!(running),
    crash = const address_of!(crash),
    plans = const address_of!(plans),
    first_plan = const address_of!(plans) + Pair::<Plan>::FIRST as i64,
    plan_size = const size_of::<Plan>(),
    plan_image = const offset_of!(Plan, image),
    plan_ticks = const offset_of!(Plan, ticks),
    plan_params = const offset_of!(Plan, params_addr),
    identity_size = const size_of::<Identity>(),
    max_calls = const Crash::MAX_CALLS,
    timeout = const Crash::TIMEOUT,
    max_attempts = const MAX_ATTEMPTS,
    panic_status = const power::PANIC_STATUS,
    options(att_syntax),
);

unsafe extern "C" {
    safe static net_handler: [u8; 0];
    safe static net_latched: [u8; 0];
    safe static net_wake: [u8; 0];
    safe static net_handler_end: [u8; 0];
}

/// A handle to the net. One exists only if a net is mapped.
#[derive(Clone, Copy)]
pub struct Net(());

/// The parts of the net that have one owner each.
pub struct Parts {
    pub plans: &'static mut Pair<Plan>,
    pub assessments: Option<&'static mut Assessments>,
    pub ledger: &'static mut Ledger,
    pub journal: &'static mut Journal,
}

impl Net {
    /// The net that catches this CPU's faults, if one does.
    pub fn active() -> Option<Self> {
        let is_loaded = sidt().base.as_u64() == address_of!(descriptors) as u64;
        is_loaded.then_some(Self(())).filter(|net| net.control().magic.load(Relaxed) == MAGIC)
    }

    /// Makes a net that is not active yet, and maps it in the kernel's tables.
    ///
    /// # Safety
    /// 1. No net is active, and this is called once.
    /// 2. All that the loader has left in low memory has been read.
    pub unsafe fn build(firmware: &BootParams, initrd: Span) -> Option<Self> {
        let span = find_room(firmware, initrd)?;
        let (layout, _) = span.split_at(size_of::<Layout>() as u64 / PAGE_SIZE);
        let (code, data) = layout.split_at(1);
        let mut pool = span.frames().skip(layout.pages() as usize);
        let mut source = || pool.next().ok_or(AllocError::OutOfMemory);
        let len = net_handler_end.as_ptr().addr() - net_handler.as_ptr().addr();
        // SAFETY: the pages are identity-mapped RAM that nothing else uses.
        let mut tables = unsafe {
            ptr::write_bytes(layout.addr() as *mut u8, 0, layout.bytes() as usize);
            ptr::copy_nonoverlapping(net_handler.as_ptr(), code.addr() as *mut u8, len);
            PageTables::new(paging::mode(), 0, &mut source).ok()?
        };
        tables.map(ADDRESS, code, Access::Code, &mut source).ok()?;
        tables.map(ADDRESS + PAGE_SIZE, data, Access::Data, &mut source).ok()?;
        if let Some(page) = apic::registers() {
            tables.map(APIC, page.span(), Access::Device, &mut source).ok()?;
        }
        tables.map(0, Span::BELOW_4G, Access::Boot, &mut source).ok()?;
        // SAFETY: the root table has just been written, and is identity-mapped.
        let root_table = unsafe { &*(tables.root() as *const _) };
        paging::with_tables(|kernel| kernel.share_upper_half(root_table));

        let (net, used) = (Self(()), PAGES - pool.count() as u64);
        let control = net.control();
        control.magic.store(MAGIC, Relaxed);
        control.physical.store(span.addr(), Relaxed);
        control.root.store(tables.root(), Relaxed);
        control.tables_used.store(used, Relaxed);
        control.is_x2apic.store(apic::registers().is_none().into(), Relaxed);
        Some(net)
    }

    /// Loads the net's descriptor tables, so that its handler catches every fault and every NMI.
    ///
    /// # Safety
    /// 1. The net has a plan, and no net is active.
    pub unsafe fn activate(self) {
        let [wake, latched] = [&net_wake, &net_latched]
            .map(|label| ADDRESS + (label.as_ptr().addr() - net_handler.as_ptr().addr()) as u64);
        let stacks =
            [1, 2].map(|n| address_of!(stacks) as u64 + n * size_of::<[u128; 32]>() as u64);
        // SAFETY: the handler is laid out as `load` expects, and the net stays mapped for good.
        unsafe {
            (*NET).descriptors.load(
                ADDRESS,
                &|vector| if vector == LATCH_VECTOR { latched } else { wake },
                stacks,
            )
        }
    }

    pub fn control(self) -> &'static Control {
        // SAFETY: the net is mapped, and these are atomics.
        unsafe { &(*NET).control }
    }

    /// The record of the last crash. The handler writes it only when this kernel is gone.
    pub fn crash(self) -> &'static Crash {
        // SAFETY: the net is mapped, and any bytes are a `Crash`.
        unsafe { &(*NET).crash }
    }

    /// The record of the crash, for a panicking kernel to write its message to.
    ///
    /// # Safety
    /// 1. The kernel never returns to code that has called [`Self::crash`].
    pub unsafe fn crash_mut(self) -> &'static mut Crash {
        // SAFETY: the net is mapped, and the caller vouches for the rest.
        unsafe { &mut (*NET).crash }
    }

    /// Tells the handler which kernel is running, so that it can name that kernel in the record of
    /// a crash.
    pub fn set_running(self, kernel: Identity) {
        // SAFETY: the net is mapped, and nothing has a reference to this.
        unsafe { (&raw mut (*NET).running).write_volatile(kernel) }
    }

    /// Returns the only references to the plans, their assessments, the ledger and the journal.
    ///
    /// # Safety
    /// 1. This function is called only once.
    pub unsafe fn parts(self) -> Parts {
        // SAFETY: the net is mapped, any bytes are valid there, and no other code makes references
        // to these fields.
        unsafe {
            let version = (*NET).assessments_version.load(Relaxed);
            Parts {
                assessments: (version == u64::from(Assessment::VERSION))
                    .then(|| &mut *(ASSESSMENTS as *mut Assessments)),
                plans: &mut (*NET).plans,
                ledger: &mut (*NET).ledger,
                journal: &mut (*NET).journal,
            }
        }
    }

    /// Makes the assessments, which are not valid yet. Returns `None` if the net has some already,
    /// or has too few spare pages.
    pub fn add_assessments(self) -> Option<&'static mut Assessments> {
        let pages = (size_of::<Assessments>() as u64).div_ceil(PAGE_SIZE);
        // SAFETY: the net is mapped, and this is an atomic.
        let version = unsafe { &(*NET).assessments_version };
        if version.load(Relaxed) != 0 {
            return None;
        }
        let span = self.take_spare(pages).ok()?;
        self.map_at(ASSESSMENTS, span, Access::Data).ok()?;
        // SAFETY: the pages have just been mapped there, and zeros are a valid value. No other
        // reference exists, since one is made only if the version is set, or here, where that is
        // done once. `parts` is called before anything else.
        let assessments = unsafe {
            ptr::write_bytes(ASSESSMENTS as *mut Assessments, 0, 1);
            &mut *(ASSESSMENTS as *mut Assessments)
        };
        version.store(Assessment::VERSION.into(), Release);
        Some(assessments)
    }

    /// The physical address of something in the net's [`Layout`].
    pub fn physical<T>(self, part: &T) -> u64 {
        ptr::from_ref(part).addr() as u64 - ADDRESS + self.control().physical.load(Relaxed)
    }

    /// The net's tables, which the core has to keep loaded. The net has to be active.
    pub fn resident_tables(self) -> ResidentTables {
        // SAFETY: the root table lies in low memory, which all tables map at its own address. Its
        // upper half maps the net, and the core is done with it before [`Self::map`] changes the
        // rest.
        unsafe { ResidentTables::new(&*(self.control().root.load(Relaxed) as *const [u64; 512])) }
    }

    /// Identity-maps the whole GiBs around `span` for the handler, and returns what it has mapped.
    /// On a CPU without 1 GiB pages, the net runs out of page tables after about 25 GiB.
    pub fn map(self, span: Span) -> Result<Span, AllocError> {
        let start = span.addr() / GIB * GIB;
        let whole = Span::exact(start, span.end_addr().next_multiple_of(GIB) - start)
            .ok_or(AllocError::BadSize)?;
        self.map_at(start, whole, Access::Boot).map(|()| whole)
    }

    fn map_at(self, addr: u64, span: Span, access: Access) -> Result<(), AllocError> {
        let root = self.control().root.load(Relaxed);
        // SAFETY: `build` made the tables, and `take_spare` gives each page once.
        let mut tables = unsafe { PageTables::adopt(paging::mode(), 0, root) };
        tables.map(addr, span, access, &mut || self.take_spare(1).map(Span::start))
    }

    fn take_spare(self, pages: u64) -> Result<Span, AllocError> {
        let Control { physical, tables_used, .. } = self.control();
        let take = |used: u64| used.checked_add(pages).filter(|used| *used <= PAGES);
        let first = tables_used.fetch_update(Relaxed, Relaxed, take);
        let first = first.or(Err(AllocError::OutOfMemory))?;
        Span::exact(physical.load(Relaxed) + first * PAGE_SIZE, pages * PAGE_SIZE)
            .ok_or(AllocError::BadSize)
    }
}

/// Finds the highest place in low memory that the firmware lists only as RAM, and that the initrd
/// does not use.
fn find_room(firmware: &BootParams, initrd: Span) -> Option<Span> {
    let (ram, other): (Vec<&E820Entry>, Vec<&E820Entry>) =
        firmware.e820().iter().partition(|entry| entry.kind == E820Entry::RAM);
    let ram = ram.iter().filter_map(|entry| Span::inside(entry.addr.get(), entry.size.get()));
    let other = other.iter().filter_map(|entry| Span::covering(entry.addr.get(), entry.size.get()));
    let low: SpanSet = ram.filter_map(|span| span.overlap(LOW_MEMORY)).collect();
    low.without(other.chain([initrd])).iter().rev().find_map(|span| span.last_fit(PAGES, 1))
}
