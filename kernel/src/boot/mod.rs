//! From the entry code to the shell. Cold and warm boots differ only in whether a handover is
//! attached.

pub mod memory;

use alloc::boxed::Box;
use alloc::vec::Vec;

use baton_boot::BootParams;
use baton_kho::Arrival;
use baton_luo::Memfds;
use baton_mem::{DirectMap, EarlyAllocator, PAGE_SIZE, Size};
use baton_programs::Programs;
use baton_store::Store;
use baton_update::{Files, Handovers, Relay, Reserved, Update};
use log::{LevelFilter, info, warn};

use self::memory::{Builder, Started};
use crate::arch::{self, layout};
use crate::boot_info::Boot;
use crate::hop::{HopData, Phase};
use crate::participants::Participants;
use crate::recovery::inherit::{self, Inherited, Start};
use crate::recovery::net::Net;
use crate::recovery::{Recovery, after_crash, watchdog};
use crate::scrub::Scrub;
use crate::{Extension, Kernel, cmdline, console, heap, println, programs, shell};

/// Boots the kernel.
///
/// # Safety
/// 1. The entry code calls it, once.
/// 2. `params_addr` is the address of `boot_params`, which are mapped.
pub unsafe fn start(params_addr: u64, entry_time: u64, extension: &'static Extension) -> ! {
    let mut hop = HopData::new(entry_time, params_addr);
    // A predecessor's safety net goes on catching faults. Without one they end the machine.
    let net = Net::active();
    if net.is_none() {
        // SAFETY: this runs once.
        unsafe { arch::trap::init() };
    }
    console::init();
    if !arch::paging::has_no_execute() {
        println!(
            "error: Baton needs a CPU that has the no-execute bit (NX or XD), and has it turned on"
        );
        arch::power::exit(arch::power::PANIC_STATUS);
    }
    let start = net.map_or(Start::Ordinary, inherit::why_started);
    // SAFETY: this runs once, and the boot protocol maps `boot_params`.
    let (mut params, mut inherited) = unsafe {
        heap::init();
        (
            Box::new((*(params_addr as *const BootParams)).clone()),
            net.map(|net| Inherited::new(net, start)),
        )
    };

    let mut early = EarlyAllocator::default();
    early.offer(layout::arena());
    early.reserve(layout::image().split_at(layout::image().pages() - layout::arena().pages()).0);
    let (mapped, limit) =
        memory::map_all(&mut params, net.map(Net::root_table).as_ref(), &mut early);
    // SAFETY: it is all mapped, and what is read through this is not written during the boot.
    let physical = unsafe { DirectMap::new(0, &mapped) };
    let mut boot = Boot::read(params, &physical, &mut early);
    // Otherwise the load has said this.
    if net.is_none() {
        cmdline::warn_of_slips(&boot.cmdline);
    }
    arch::power::learn(boot.params.acpi_rsdp_addr.get(), &mapped);
    let ram = boot.find_ram(&physical, limit);

    let readable = memory::readable(&ram);
    // SAFETY: it is all mapped, and validation copies what it keeps.
    let readable = unsafe { DirectMap::new(0, &readable) };
    let kept = inherited.as_mut().map(|own| own.reserve(&ram, &mut early)).unwrap_or_default();
    hop.end(Phase::EarlyBoot);
    let builder = Builder { boot: &mut boot, ram, early, kept, hop: &mut hop };
    let (started, found) = match inherited.as_mut().filter(|own| after_crash::applies(own)) {
        Some(inherited) => after_crash::start(builder, &readable, inherited),
        None => {
            let mut arrival =
                Arrival::read(&readable, &builder.ram, builder.boot.params.header.setup_data.get());
            if let Ok(Some(arrival)) = &mut arrival {
                arrival.allow_for_linux(&readable, &builder.boot.loaded_spans(params_addr));
            }
            builder.hop.end(Phase::Validate);
            (builder.start(&readable, arrival, net.is_some()), None)
        }
    };
    heap::feed(started.memory);

    // SAFETY: this runs once, and the loader's `setup_data` and command line have been read.
    let inherited = inherited.or_else(|| unsafe { Inherited::build(&boot, &physical) });
    let mut kernel = assemble(boot, hop, started, found, inherited, extension);
    // What has crashed twice is most likely the extension.
    if start != Start::Rescue {
        (extension.start)(&mut kernel);
    }
    if net.is_none() {
        // Until then a crash would be the end.
        kernel.update.begin();
        programs::revive_cpus(&kernel);
    }
    kernel.update.change().0.hop.end(Phase::Restore);

    greet(&kernel, start);
    shell::run(&mut kernel)
}

/// Lets the participants take what is theirs.
fn assemble(
    boot: Boot,
    mut hop: HopData,
    Started { memory, arrived, loan }: Started,
    found: after_crash::Found,
    inherited: Option<Inherited>,
    extension: &'static Extension,
) -> Kernel {
    let ((store, own_blobs), is_borrowed) = (found.unzip(), loan.is_some());
    let has_hopped = inherited.as_ref().is_none_or(|own| own.start == Start::Ordinary);
    let (recovery, journal) = inherited
        .map(|mut inherited| {
            if inherited.start != Start::Ordinary {
                hop.note_crash(inherited.net.crash().time);
            }
            // SAFETY: the allocator was built with these pages in use, and without an owner.
            let kept = unsafe { inherited.take_kept(memory) };
            Recovery::new(inherited, kept, loan, &boot)
        })
        .unzip();
    let files = Files::recoverable(store.unwrap_or_else(|| Store::new(memory)), journal);
    let participants = Participants {
        hop,
        reserved: Reserved::new(boot.options.reserve_mem.clone())
            .also_as_linux_reads(&boot.cmdline),
        relay: Relay,
        extensions: Vec::new(),
        files: Memfds::new(files, !is_borrowed).reporting_to(watchdog::prolong),
        programs: Programs::new(has_hopped, programs::cpus::stop),
        recovery,
        selftest: None,
    };
    let enabled = boot.options.kho != Some(false) && !memory.scratch().regions().is_empty();
    let (mut update, setbacks) =
        Update::start(Handovers::new(memory, arrived, enabled), participants);
    setbacks.iter().for_each(|setback| println!("{setback}"));
    if let Some(own_blobs) = own_blobs {
        let (roster, handovers) = update.change();
        roster.recovery.iter().for_each(|recovery| recovery.drop_nameless(handovers, &own_blobs));
    }
    if let Some(refusal) = update.handovers().refusal() {
        println!("handover refused: {}", refusal.violation);
        warn!(
            "rescue mode: the memory that came in is untouched; `kexec FILE` passes it on, `kho discard` gives it up"
        );
    }
    let HopData { after_cr, ref typed_ahead, .. } = update.roster().hop;
    let typed_ahead = typed_ahead.iter().copied().collect();
    Kernel {
        memory,
        boot,
        update,
        after_cr,
        typed_ahead,
        failures: 0,
        scrub: Scrub::default(),
        extension,
    }
}

fn greet(kernel: &Kernel, start: Start) {
    if log::max_level() >= LevelFilter::Info {
        describe(kernel);
    }
    if let Some(net) =
        Net::active().filter(|_| start == Start::Recovery && kernel.handovers().refusal().is_none())
    {
        let crash = net.crash();
        println!(
            "recovered from a crash of {}: {}",
            crash.kernel.manifest.release(),
            crash.cause()
        );
    }
}

fn describe(kernel: &Kernel) {
    let usage = kernel.memory.usage(None);
    info!("{}", kernel.update.roster().hop.uname(kernel.handovers()));
    info!(
        "{} MiB of RAM on {} node(s), {} of scratch, {} file(s)",
        (usage.total * PAGE_SIZE) >> 20,
        kernel.memory.ram().nodes().len(),
        Size(usage.scratch * PAGE_SIZE),
        kernel.update.roster().files.count(),
    );
}
