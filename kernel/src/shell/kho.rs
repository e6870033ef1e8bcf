//! The commands that show the two handovers and scratch, and that give up what came in.

use anyhow::{Context, Result, ensure};
use baton_kho::{DeviceTree, SealState};
use baton_mem::{PAGE_SIZE, Size};

use super::{Args, Command};
use crate::{Kernel, print, println};

const MAX_BLOB_SHOWN: u64 = 4096;

pub const COMMANDS: &[Command] = &[
    Command {
        name: "kho in",
        usage: "[SUBTREE]",
        help: "show the handover that came in, or one blob of it",
        run: show_incoming,
    },
    Command {
        name: "kho out",
        usage: "[SUBTREE]",
        help: "show the handover that would go out, or one blob of it",
        run: show_outgoing,
    },
    Command { name: "kho scratch", usage: "", help: "list the scratch regions", run: scratch },
    Command {
        name: "kho discard",
        usage: "",
        help: "free what nobody claimed; leave rescue mode",
        run: discard,
    },
];

/// Prints a blob as dts if it is an FDT, and else its start in hex.
fn print_blob(blob: &[u8]) {
    if let Ok(fdt) = DeviceTree::parse(blob) {
        return print!("{fdt}");
    }
    for (offset, row) in (0..MAX_BLOB_SHOWN).step_by(16).zip(blob.chunks(16)) {
        print!("{offset:04x} ");
        for byte in row {
            print!(" {byte:02x}");
        }
        println!();
    }
}

fn show_incoming(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let subtree = args.optional();
    args.end()?;
    if let Some(name) = subtree {
        let incoming = kernel.handovers().incoming().context("no valid handover came in")?;
        return incoming
            .blob(&name)
            .map(print_blob)
            .context("only a sound, unclaimed blob can be shown");
    }
    let Some(incoming) = kernel.handovers().incoming() else {
        match kernel.handovers().refusal() {
            Some(refusal) => println!("handover refused: {}", refusal.violation),
            None => println!("no handover came in"),
        }
        return Ok(());
    };
    print!("{}{}", incoming.fdt(), incoming.arrived());
    println!(
        "seal: {}",
        if incoming.seal_state() == SealState::Closed { "intact" } else { "none" }
    );
    let unclaimed = incoming.unclaimed();
    println!("unclaimed: {} KiB", kernel.unclaimed_pages() * PAGE_SIZE / 1024);
    if unclaimed.pages() > 0 {
        println!("its record takes {} pages", unclaimed.nodes);
    }
    for subtree in incoming.subtrees() {
        match &subtree.fault {
            Some(fault) => println!("unclaimed subtree {}: {fault}", subtree.name),
            None => println!("unclaimed subtree {}", subtree.name),
        }
    }
    Ok(())
}

fn show_outgoing(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let subtree = args.optional();
    args.end()?;
    kernel.update.idle();
    if kernel.handovers().outgoing().is_none() || !kernel.handovers().hands_over() {
        // Asking for it gives the error that says why there is none.
        kernel.outgoing()?;
    }
    let outgoing = kernel.handovers().outgoing().context("there is no outgoing handover")?;
    if let Some(name) = subtree {
        print_blob(&outgoing.copy_blob(&name, MAX_BLOB_SHOWN)?);
        return Ok(());
    }
    print!("{}{}", outgoing.fdt(), outgoing.tree().census());
    if kernel.update.loaded().is_none() {
        println!("`kexec load` adds the files");
    }
    Ok(())
}

fn scratch(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    let memory = kernel.memory;
    ensure!(!memory.scratch().regions().is_empty(), "there is no scratch: KHO is off");
    ensure!(
        kernel.handovers().refusal().is_none_or(|refusal| refusal.handover.is_some()),
        "the scratch regions that came in were refused"
    );
    let grown = kernel.update.loaded().and_then(|(_, hop)| hop.scratch.as_ref());
    for &region in grown.unwrap_or(memory.scratch()).regions() {
        print!(
            "{region} {:>8}, {} KiB free",
            Size(region.bytes()),
            memory.free_pages_in(region) * PAGE_SIZE / 1024
        );
        match memory.ram().node_of(region) {
            Some(node) => println!(", on node {node}"),
            None => println!(),
        }
    }
    Ok(())
}

fn discard(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    println!("freed {} KiB", kernel.update.discard() * PAGE_SIZE / 1024);
    Ok(())
}
