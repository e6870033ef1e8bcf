//! The subsystem of docs/tutorial.md: a counter that survives kexec.
#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use anyhow::{Context, Result};
use baton_kernel::shell::{Args, Command};
use baton_kernel::{Extension, Kernel, println};
use baton_kho::State;
use baton_update::Persistent;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// What one kernel leaves for the next.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Counter {
    count: u64,
}

impl State for Counter {
    const NAME: &str = "counter";
    const VERSION: u32 = 1;
}

fn count(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    let found = kernel.change_participant::<Persistent<Counter>>();
    let (counter, handovers) = found.context("there is no counter")?;
    let count = counter.get()?.count.wrapping_add(1);
    counter.set(handovers, Counter { count })?;
    println!("count {count}");
    Ok(())
}

baton_kernel::kernel!(
    "counter",
    Extension {
        start: |kernel| kernel.join(Persistent::<Counter>::default()),
        commands: &[Command { name: "count", usage: "", help: "count up", run: count }],
    }
);
