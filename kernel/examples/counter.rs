//! The subsystem of docs/tutorial.md: a counter that survives kexec.
#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use anyhow::Result;
use baton_kernel::shell::{Args, Command};
use baton_kernel::{Extension, Kernel, println};
use baton_kho::State;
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
    let count = kernel.state::<Counter>()?.count.wrapping_add(1);
    kernel.set_state(Counter { count })?;
    println!("count {count}");
    Ok(())
}

baton_kernel::kernel!(
    "counter",
    Extension {
        start: |kernel| kernel.keep::<Counter>(),
        commands: &[Command { name: "count", usage: "", help: "count up", run: count }],
    }
);
