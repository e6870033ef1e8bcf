//! The second version of the counter in docs/tutorial.md. It also counts the starts of a kernel, and
//! so has a new format.
#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use anyhow::{Context, Result};
use baton_kernel::shell::{Args, Command};
use baton_kernel::{Extension, Kernel, println};
use baton_kho::{State, StateBlob, Violation};
use baton_update::Persistent;
use zerocopy::{FromBytes, Immutable, IntoBytes};

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Counter {
    count: u64,
    starts: u64,
}

/// The layout that version 1 had. It stays for as long as such a kernel may hand over to this one.
#[derive(FromBytes)]
#[repr(C)]
struct CounterV1 {
    count: u64,
}

impl State for Counter {
    const NAME: &str = "counter";
    const VERSION: u32 = 2;

    fn upgrade(blob: StateBlob<'_>) -> Result<Self, Violation> {
        match blob.version {
            1 => Ok(Self { count: blob.read::<CounterV1>()?.count, starts: 0 }),
            _ => Err(blob.unknown_version()),
        }
    }
}

fn change(kernel: &mut Kernel, change: fn(Counter) -> Counter) -> Result<Counter> {
    let found = kernel.change_participant::<Persistent<Counter>>();
    let (counter, handovers) = found.context("there is no counter")?;
    let changed = change(*counter.get()?);
    counter.set(handovers, changed)?;
    Ok(changed)
}

fn start(kernel: &mut Kernel) {
    kernel.join(Persistent::<Counter>::default());
    if let Err(cause) = change(kernel, |old| Counter { starts: old.starts.wrapping_add(1), ..old })
    {
        println!("this start is not counted: {cause:#}");
    }
}

fn count(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    let now = change(kernel, |old| Counter { count: old.count.wrapping_add(1), ..old })?;
    println!("count {}, starts {}", now.count, now.starts);
    Ok(())
}

baton_kernel::kernel!(
    "counter2",
    Extension {
        start,
        commands: &[Command { name: "count", usage: "", help: "count up", run: count }],
    }
);
