//! The subsystem of docs/tutorial.md: a counter that survives kexec.
#![no_std]
#![no_main]

use anyhow::{Context, Result, ensure};
use baton_kernel::shell::{Args, Command};
use baton_kernel::{Extension, Kernel, println};
use baton_kho::Preserved;
use baton_mem::{Folio, Frame, Order};
use spin::mutex::SpinMutex;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

const SUBTREE: &str = "counter";
const VERSION: u64 = 1;

/// What one kernel leaves for the next: the subtree's blob.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct State {
    version: U64,
    count: U64,
}

static PAGE: SpinMutex<Option<Preserved<Folio>>> = SpinMutex::new(None);

/// Takes the page back from the predecessor, if there was one.
fn restore(kernel: &mut Kernel) -> Result<Option<Folio>> {
    let Some(incoming) = kernel.incoming() else { return Ok(None) };
    let addr = match incoming.retrieve_subtree(SUBTREE) {
        Err(baton_kho::Error::NoSubtree(_)) => return Ok(None),
        subtree => subtree?.addr,
    };
    // What comes in is checked first. If it is refused, it stays whole for a kernel that can read it.
    let state = State::ref_from_bytes(incoming.blob(SUBTREE)?).ok().context("wrong size")?;
    ensure!(state.version == VERSION, "unknown version {}", state.version);
    let page = incoming.restore_folio(Frame::at(addr).context("misaligned")?)?;
    incoming.finish_subtree(SUBTREE);
    Ok(Some(page))
}

fn start(kernel: &mut Kernel) -> Result<()> {
    let mut page = match restore(kernel)? {
        Some(page) => page,
        None => kernel.memory.alloc_zeroed(Order::PAGE)?,
    };
    state_in(&mut page).version = VERSION.into();

    // Restored memory is ordinary memory, so every kernel preserves it anew.
    let outgoing = kernel.outgoing()?;
    let page = outgoing.preserve(page).map_err(baton_kho::Error::from)?;
    outgoing.add_subtree(SUBTREE, page.get().frame().addr(), size_of::<State>() as u64)?;
    *PAGE.lock() = Some(page);
    Ok(())
}

fn state_in(page: &mut [u8]) -> &mut State {
    State::mut_from_prefix(page).expect("the state fits in a page").0
}

fn count(_: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    let mut page = PAGE.lock();
    let state = state_in(page.as_mut().context("the counter did not start")?);
    state.count = state.count.get().wrapping_add(1).into();
    println!("count {}", state.count);
    Ok(())
}

baton_kernel::kernel!(
    "counter",
    Extension {
        start: |kernel| start(kernel).unwrap_or_else(|cause| println!("no counter: {cause:#}")),
        commands: &[Command { name: "count", usage: "", help: "count up", run: count }],
    }
);
