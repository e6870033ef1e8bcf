//! The regions of `reserve_mem=`, and the commands that read and write them.
//!
//! Such a region is named on the command line, and keeps its address and its content across each hop,
//! also one to or from Linux. `baton_update::Reserved` owns the regions.

use alloc::format;

use anyhow::{Context, Result};
use baton_mem::progress;
use baton_update::Reserved;

use crate::shell::files::print_text;
use crate::shell::{Args, Command};
use crate::{Boot, Kernel, println};

pub const COMMANDS: &[Command] = &[
    Command { name: "reserve", usage: "", help: "list the reserve_mem regions", run: list },
    Command {
        name: "reserve read",
        usage: "NAME [LENGTH] [--at OFFSET]",
        help: "print a region, by default up to a zero byte",
        run: read,
    },
    Command {
        name: "reserve write",
        usage: "NAME TEXT [--at OFFSET]",
        help: "write text, and a zero byte if it fits",
        run: write,
    },
];

pub fn participant(boot: &Boot) -> Reserved {
    Reserved::new(boot.options.reserve_mem.clone()).also_as_linux_reads(&boot.cmdline)
}

fn list(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    for region in kernel.participants().reserved.regions() {
        println!("{region}");
    }
    Ok(())
}

/// The region `name` from `offset` on, if that is at least `len` bytes.
fn tail<'a>(kernel: &'a Kernel, name: &str, offset: u64, len: u64) -> Result<&'a [u8]> {
    let bytes = kernel.participants().reserved.bytes(name);
    let bytes = bytes.with_context(|| format!("there is no reserve_mem region {name}"))?;
    let size = bytes.len();
    let tail = bytes.get(offset as usize..).filter(|tail| tail.len() as u64 >= len);
    tail.with_context(|| {
        format!("{len} bytes at offset {offset} do not fit in the {size} of region {name}")
    })
}

fn read(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let offset = args.number_option("--at")?.unwrap_or(0);
    let (name, len) = (args.required("NAME")?, args.optional_number()?);
    args.end()?;
    let tail = tail(kernel, &name, offset, len.unwrap_or(0))?;
    let up_to_zero = || progress::position(tail, |byte| *byte == 0).unwrap_or(tail.len());
    let len = len.map_or_else(up_to_zero, |len| len as usize);
    print_text(len as u64, &mut tail[..len].iter().copied())
}

fn write(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let offset = args.number_option("--at")?.unwrap_or(0);
    let (name, text) = (args.required("NAME")?, args.required_rest("TEXT")?);
    tail(kernel, &name, offset, text.len() as u64)?;
    let region = kernel.participants_mut().reserved.bytes_mut(&name).unwrap_or_default();
    for (slot, byte) in region[offset as usize..].iter_mut().zip(text.bytes().chain([0])) {
        *slot = byte;
    }
    Ok(())
}
