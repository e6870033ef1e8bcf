//! The test build: the shipped kernel, plus commands that use its API and that break it.
#![no_std]
#![no_main]

extern crate alloc;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::hint::black_box;

use anyhow::{Context, Error, Result, bail, ensure};
use baton_kernel::shell::{Args, Command};
use baton_kernel::{Extension, Kernel, println};
use baton_kho::abi::VmallocDescriptor;
use baton_mem::{Folio, Layout, Order, PAGE_SIZE, Pages, Pool, Span, SpanSet, VmArea};
use baton_update::{Handovers, Participant};
use zerocopy::{FromBytes, IntoBytes};

const COMMANDS: &[Command] = &[
    Command { name: "fault", usage: "KIND", help: "crash", run: fault },
    Command { name: "nmi others", usage: "", help: "interrupt each other CPU", run: nmi_others },
    Command { name: "spin", usage: "SECONDS", help: "work, and note no progress", run: spin },
    Command { name: "toil", usage: "", help: "note progress for ever", run: toil },
    Command { name: "slow", usage: "SECONDS", help: "make each load spin", run: slow },
    Command { name: "restore", usage: "", help: "restore a typed state by hand", run: restore },
    Command { name: "poison", usage: "", help: "overwrite every free page", run: poison },
    Command { name: "publish", usage: "NAME", help: "add a subtree", run: publish },
    Command {
        name: "take",
        usage: "ADDRESS PAGES",
        help: "allocate these pages for good",
        run: take,
    },
    Command {
        name: "keep range",
        usage: "ADDRESS PAGES",
        help: "preserve these pages",
        run: keep_range,
    },
    Command {
        name: "keep vmalloc",
        usage: "BLOCKS ORDER",
        help: "preserve an area",
        run: keep_vmalloc,
    },
    Command {
        name: "verify",
        usage: "",
        help: "restore, check and free all that was kept",
        run: verify,
    },
    Command {
        name: "starve",
        usage: "LINE",
        help: "run LINE, failing each allocation in turn",
        run: starve,
    },
];

/// If a subtree `crash-at-start` comes in, this frees all that came in and overwrites all free memory.
fn start(kernel: &mut Kernel) {
    if kernel.incoming().is_some_and(|incoming| incoming.blob("hang-later").is_ok()) {
        kernel.join(Hanger);
    }
    if kernel.incoming().is_some_and(|incoming| incoming.blob("crash-at-start").is_ok()) {
        kernel.incoming().map(baton_kho::Incoming::discard);
        overwrite_free_pages(kernel);
        panic!("asked to crash at the start");
    }
}

/// Hangs in the work that a start puts off until after its prompt.
struct Hanger;

impl Participant for Hanger {
    fn preserve_always(&mut self, _: &mut Handovers) -> Result<()> {
        loop {
            core::hint::spin_loop();
        }
    }
}

/// Spins until the PIT's channel 0, which the shell has set to 50 Hz, has run down often enough.
fn spin_for(seconds: u64) {
    use x86_64::instructions::port::Port;
    // SAFETY: this only latches the counter and reads it.
    let count = || unsafe {
        Port::<u8>::new(0x43).write(0);
        u16::from_le_bytes([(); 2].map(|()| Port::<u8>::new(0x40).read()))
    };
    for _ in 0..50 * seconds {
        let mut last = count();
        while core::mem::replace(&mut last, count()) >= last {}
    }
}

fn spin(_: &mut Kernel, mut args: Args) -> Result<()> {
    spin_for(args.required_number("SECONDS")?);
    Ok(())
}

fn toil(_: &mut Kernel, _: Args) -> Result<()> {
    loop {
        baton_mem::progress::note();
    }
}

/// Takes so many seconds to check a hop.
struct Slow(u64);

impl Participant for Slow {
    fn check(&self, _: &Handovers, _: &baton_update::Hop) -> Result<()> {
        spin_for(self.0);
        Ok(())
    }
}

fn slow(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    kernel.join(Slow(args.required_number("SECONDS")?));
    Ok(())
}

#[derive(FromBytes, IntoBytes, zerocopy::Immutable)]
#[repr(C)]
struct Typed(u64);

impl baton_kho::State for Typed {
    const NAME: &str = "typed";
    const VERSION: u32 = 1;
}

fn restore(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    baton_kho::Kept::<Typed>::restore(kernel.incoming().context("no handover came in")?)?;
    Ok(())
}

fn publish(kernel: &mut Kernel, args: Args) -> Result<()> {
    let name = args.only("NAME")?;
    kernel.outgoing()?.publish(&name, b"1")?;
    Ok(())
}

baton_kernel::kernel!("probe", Extension { start, commands: COMMANDS });

#[inline(never)]
fn recurse(depth: u64) -> u64 {
    let frame = black_box([depth; 64]);
    if black_box(true) { recurse(depth + 1) + frame[63] } else { 0 }
}

#[inline(never)]
fn fault(kernel: &mut Kernel, args: Args) -> Result<()> {
    const RET: u8 = 0xc3;
    let mut page = kernel.memory.alloc_folio(Order::PAGE)?;
    page[0] = RET;
    // SAFETY: each of these is meant to trap before it has an effect.
    unsafe {
        match &args.only("KIND")?[..] {
            "null" => black_box(core::ptr::dangling_mut::<u8>()).write_volatile(1),
            "write-code" => (recurse as *mut u8).write_volatile(RET),
            "run-data" => {
                core::mem::transmute::<*const u8, extern "C" fn()>(black_box(page.as_ptr()))()
            }
            "overflow" => _ = recurse(0),
            "hang" => loop {
                core::hint::spin_loop();
            },
            kind => panic!("asked for {kind}"),
        }
    }
    bail!("the fault went unnoticed")
}

fn nmi_others(_: &mut Kernel, args: Args) -> Result<()> {
    const COMMAND_REGISTER: *mut u32 = 0xfee0_0300_usize as _;
    const NMI_TO_ALL_OTHERS: u32 = 0xc_4400;
    args.end()?;
    // SAFETY: the kernel has the local APIC identity-mapped there, and is sending nothing itself.
    unsafe { COMMAND_REGISTER.write_volatile(NMI_TO_ALL_OTHERS) };
    Ok(())
}

fn poison(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    println!("poisoned {} KiB", overwrite_free_pages(kernel) * 4);
    Ok(())
}

fn overwrite_free_pages(kernel: &Kernel) -> u64 {
    let mut taken = SpanSet::default();
    while let Ok(mut folios) =
        kernel.memory.alloc_set(u64::MAX >> 1, Layout::Dense, Pool::Movable, None)
    {
        for chunk in folios.chunks_mut() {
            chunk.fill(0xa5);
        }
        for span in folios.into_raw().spans() {
            taken.add(span);
        }
    }
    for span in taken.iter() {
        // SAFETY: these are the pages that were allocated above.
        unsafe { kernel.memory.free(span) };
    }
    taken.pages()
}

fn alloc_stamped(kernel: &Kernel, mut args: Args) -> Result<Pages> {
    let (addr, bytes) =
        (args.required_number("ADDRESS")?, args.required_number("PAGES")? * PAGE_SIZE);
    let mut pages =
        kernel.memory.alloc_pages(bytes, 1, Span::exact(addr, bytes).context("misaligned")?)?;
    stamp(&mut pages);
    Ok(pages)
}

/// Writes its own number into at most 1024 pages, spread over `bytes`.
fn stamp(bytes: &mut [u8]) {
    let step = bytes.len().div_ceil(1024).next_multiple_of(4096);
    for (chunk, number) in bytes.chunks_mut(step).zip(1u64..) {
        chunk[..8].copy_from_slice(number.as_bytes());
    }
}

fn is_stamped(bytes: &[u8]) -> bool {
    let step = bytes.len().div_ceil(1024).next_multiple_of(4096);
    bytes.chunks(step).zip(1u64..).all(|(chunk, number)| chunk.starts_with(number.as_bytes()))
}

fn take(kernel: &mut Kernel, args: Args) -> Result<()> {
    alloc_stamped(kernel, args)?.into_raw();
    Ok(())
}

fn keep_range(kernel: &mut Kernel, args: Args) -> Result<()> {
    let pages = alloc_stamped(kernel, args)?;
    let (span, outgoing) = (pages.span(), kernel.outgoing()?);
    outgoing.preserve(pages).map_err(baton_kho::Error::from)?;
    outgoing.publish(
        &format!("range-{}", outgoing.subtrees().len()),
        [span.addr(), span.bytes()].as_bytes(),
    )?;
    Ok(())
}

fn keep_vmalloc(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let blocks = args.required_number("BLOCKS")?;
    let order = Order::new(args.required_number("ORDER")? as u32).context("no such order")?;
    let mut area =
        VmArea::new(kernel.memory, kernel.address_space(), blocks * order.bytes(), order)?;
    stamp(&mut area);
    let outgoing = kernel.outgoing()?;
    let descriptor = outgoing.preserve_vmalloc(area).map_err(baton_kho::Error::from)?.descriptor();
    outgoing.publish(&format!("vmalloc-{}", outgoing.subtrees().len()), descriptor.as_bytes())?;
    Ok(())
}

fn verify(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    let space = kernel.address_space();
    let incoming = kernel.incoming().context("no handover came in")?;
    let names: Vec<String> = incoming.subtrees().map(|subtree| subtree.name.clone()).collect();
    for name in &names {
        let blob = <[u64; 2]>::read_from_bytes(incoming.blob(name)?).ok().context("wrong size")?;
        if name.starts_with("range") {
            let pages =
                incoming.restore_pages(Span::exact(blob[0], blob[1]).context("misaligned")?)?;
            ensure!(is_stamped(&pages), "{name} has changed");
            pages.into_singles().for_each(drop);
        } else {
            let descriptor: VmallocDescriptor = zerocopy::transmute!(blob);
            ensure!(
                is_stamped(&incoming.restore_vmalloc(descriptor, space)?),
                "{name} has changed"
            );
        }
        incoming.finish_subtree(name);
    }
    incoming.trim();
    println!("verified {}", names.len());
    Ok(())
}

fn starve(kernel: &mut Kernel, args: Args) -> Result<()> {
    let (line, memory) = (args.only("LINE")?, kernel.memory);
    kernel.run_line("check")?;
    let mut hoard: Vec<Folio> = Vec::with_capacity(memory.free_pages() as usize);
    hoard.extend(core::iter::from_fn(|| memory.alloc_folio(Order::PAGE).ok()));
    for failures in 0u32.. {
        let free = memory.free_pages();
        let Err(error) = kernel.run_line(&line) else {
            println!("succeeded after {failures} failures");
            break;
        };
        let cause = format!("{error:#}");
        ensure!(cause.contains("out of memory") && !cause.contains("refused"), error);
        ensure!(
            memory.free_pages() == free,
            "failure {failures} leaked {} pages",
            free.abs_diff(memory.free_pages())
        );
        memory.check().map_err(Error::msg)?;
        kernel.outgoing()?.check()?;
        hoard.pop().context("it fails even with all memory free")?;
    }
    Ok(())
}
