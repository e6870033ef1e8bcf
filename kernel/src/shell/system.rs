//! The commands that describe, check and end the machine as a whole.

use core::ops::ControlFlow;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use baton_mem::{BlockSet, PAGE_SIZE};

use super::{Args, Command};
use crate::arch::{paging, power};
use crate::{Kernel, println};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "uname",
        usage: "",
        help: "show the release, the build id, the hop count and the predecessor",
        run: uname,
    },
    Command { name: "mem", usage: "", help: "show total and free memory, per node", run: mem },
    Command { name: "map", usage: "", help: "draw physical memory", run: super::map::map },
    Command {
        name: "check",
        usage: "",
        help: "verify the invariants of the allocator and the handovers",
        run: check,
    },
    Command {
        name: "help",
        usage: "[COMMAND]",
        help: "list the commands",
        run: super::commands::help,
    },
    EXIT,
];

pub const EXIT: Command = Command {
    name: "exit",
    usage: "[CODE]",
    help: "end the machine, with a status from 0 to 127",
    run: |_, args| power::exit(exit_status(args)?),
};

fn uname(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    println!("{}", kernel.participants().hop.uname(kernel.handovers()));
    Ok(())
}

fn mem(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    kernel.update.idle();
    let kib = |pages: u64| pages * PAGE_SIZE / 1024;
    let all = kernel.memory.usage(None);
    println!("total {} KiB, free {} KiB", kib(all.total), kib(all.free));
    for &node in kernel.memory.ram().nodes() {
        let usage = kernel.memory.usage(Some(node));
        let [total, free, scratch, scratch_free] =
            [usage.total, usage.free, usage.scratch, usage.scratch_free].map(kib);
        println!(
            "node {node}: total {total} KiB, free {free} KiB, scratch {scratch} KiB with {scratch_free} KiB free"
        );
    }
    println!("allocator metadata {} KiB", kernel.boot.metadata_bytes.div_ceil(1024));
    println!(
        "store index {} KiB for {} file(s)",
        kib(kernel.store().index_pages()),
        kernel.store().file_count()
    );
    Ok(())
}

fn check(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    kernel.update.idle();
    let memory = kernel.memory;
    memory.check().map_err(Error::msg).context("page allocator")?;
    let first_free = |set: BlockSet| set.spans().find(|span| memory.free_pages_in(*span) > 0);
    if let Some(span) = kernel.store().blocks().find_map(first_free) {
        bail!("the store owns {span}, which is free");
    }
    let visit =
        |set: BlockSet| first_free(set).map_or(ControlFlow::Continue(()), ControlFlow::Break);
    if let Some(span) = kernel
        .handovers()
        .incoming()
        .and_then(|incoming| incoming.walk_unclaimed(visit).break_value())
    {
        bail!("the incoming handover lists {span}, which is free");
    }
    if let Some(span) = kernel.boot.used.iter().find(|span| memory.free_pages_in(*span) > 0) {
        bail!("the kernel lies in {span}, which is free");
    }
    kernel
        .handovers()
        .outgoing()
        .map_or(Ok(()), baton_kho::Outgoing::check)
        .context("outgoing handover")?;
    ensure!(!paging::has_writable_code(), "a page is both writable and executable");
    println!("ok");
    Ok(())
}

pub fn exit_status(mut args: Args) -> Result<u8> {
    let status = args.optional().map_or(Ok(0), |word| {
        let status = word.parse().ok().filter(|status| *status <= power::MAX_STATUS);
        status.ok_or_else(|| {
            anyhow!("the status has to be from 0 to {}, not {word}", power::MAX_STATUS)
        })
    })?;
    args.end()?;
    Ok(status)
}
