//! The commands that write, read and list files.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::iter;

use anyhow::{Context, Result, bail, ensure};
use baton_boot::Reader;
use baton_boot::cpio::Archive;
use baton_console::{Escaped, write_escaped};
use baton_mem::{Node, Size, progress};
use baton_store::{Pattern, Placement};

use super::{Args, Command};
use crate::console::Console;
use crate::files::{FileView, Readable, write, write_in_slices};
use crate::{Kernel, println};

/// The most bytes that a command prints. Printing cannot be interrupted, and this much takes seconds.
const MAX_PRINTED: u64 = 1 << 20;

pub const COMMANDS: &[Command] = &[
    Command { name: "put", usage: "NAME TEXT", help: "write a file", run: put },
    Command { name: "get", usage: "NAME", help: "print a file", run: get },
    Command {
        name: "cp",
        usage: "FROM TO",
        help: "copy a file, also one that is read-only",
        run: cp,
    },
    Command { name: "cat", usage: "NAME...", help: "print files, one after the other", run: cat },
    Command { name: "mv", usage: "FROM TO", help: "rename a file; nothing is copied", run: mv },
    Command { name: "rm", usage: "NAME", help: "remove a file", run: rm },
    Command {
        name: "ls",
        usage: "[--initrd]",
        help: "list files: size, physical address, name",
        run: ls,
    },
    Command {
        name: "fill",
        usage: "NAME SIZE [--seed N] [--scatter] [--node N]",
        help: "write a pseudo-random file",
        run: fill,
    },
    Command { name: "sum", usage: "NAME", help: "print a file's CRC-32", run: sum },
];

/// Whether a line needs nothing but the stored files, and changes nothing.
pub fn only_reads_store(kernel: &Kernel, words: &[String]) -> bool {
    match words {
        [command] => command == "ls",
        [command, name] => command == "get" && kernel.store().file(name.as_bytes()).is_some(),
        _ => false,
    }
}

fn open<'a>(kernel: &'a Kernel, name: &str) -> Result<Readable<'a>> {
    FileView::of(kernel).open(name)
}

fn put(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let (name, text) = (args.required("NAME")?, args.required_rest("TEXT")?);
    write(kernel, &name, |editor| editor.put(name.as_bytes(), text.as_bytes()))
}

fn cp(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let (from, to) = (args.required("FROM")?, args.only("TO")?);
    if from == to && kernel.store().file(from.as_bytes()).is_some() {
        return Ok(());
    }
    let size = open(kernel, &from)?.size();
    write_in_slices(kernel, &to, size, Placement::default(), &mut |view, slices| {
        let source = view.open(&from)?;
        let mut reader = Reader::new(&*source, 0);
        for slice in slices {
            reader.read(slice);
        }
        Ok(())
    })
}

fn fill(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let (seed, scatter) = (args.number_option("--seed")?.unwrap_or(0), args.flag("--scatter"));
    let exists = |node: u64| {
        Node::try_from(node).ok().filter(|node| kernel.memory.ram().nodes().contains(node))
    };
    let node = args
        .number_option("--node")?
        .map(|node| exists(node).with_context(|| format!("there is no node {node}")))
        .transpose()?;
    let (name, size) = (args.required("NAME")?, args.required_number("SIZE")?);
    args.end()?;
    write_in_slices(kernel, &name, size, Placement { scatter, node }, &mut |_, slices| {
        let mut pattern = Pattern::new(seed);
        for slice in slices {
            pattern.fill(slice);
        }
        Ok(())
    })
}

/// Says why a file cannot be changed, unless it is in the store.
fn check_stored(kernel: &Kernel, name: &str) -> Result<()> {
    if kernel.store().file(name.as_bytes()).is_some() {
        return Ok(());
    }
    let mut systems = kernel.boot.file_systems.iter();
    let why = systems.find_map(|system| system.why_read_only(FileView::of(kernel), name));
    bail!(why.unwrap_or("no such file"))
}

fn mv(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let (from, to) = (args.required("FROM")?, args.only("TO")?);
    check_stored(kernel, &from).with_context(|| format!("cannot move {from}"))?;
    write(kernel, &to, |editor| editor.rename(from.as_bytes(), to.as_bytes()))
}

fn rm(kernel: &mut Kernel, args: Args) -> Result<()> {
    let name = args.only("NAME")?;
    check_stored(kernel, &name).with_context(|| format!("cannot remove {name}"))?;
    let (participants, handovers) = kernel.update.change();
    let removed = participants.files.remove(handovers, name.as_bytes());
    removed.with_context(|| format!("cannot remove {name}"))
}

fn get(kernel: &mut Kernel, args: Args) -> Result<()> {
    let file = open(kernel, &args.only("NAME")?)?;
    print_text(file.size(), &mut file.chunks().flatten().copied())
}

fn cat(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let names = iter::once(args.required("NAME")?).chain(iter::from_fn(|| args.optional()));
    let files: Vec<Readable<'_>> = names.map(|name| open(kernel, &name)).collect::<Result<_>>()?;
    let size = files.iter().fold(0, |sum: u64, file| sum.saturating_add(file.size()));
    print_text(size, &mut files.iter().flat_map(|file| file.chunks()).flatten().copied())
}

/// Prints `size` bytes with control characters escaped, and ends the last line.
pub fn print_text(size: u64, bytes: &mut dyn Iterator<Item = u8>) -> Result<()> {
    ensure!(
        size <= MAX_PRINTED,
        "{size} bytes are too many to print: the limit is {}",
        Size(MAX_PRINTED)
    );
    let mut last = b'\n';
    let mut watched = iter::from_fn(|| {
        // A file notes progress only once for each MiB, and printing that much takes seconds.
        progress::note();
        last = bytes.next()?;
        Some(last)
    });
    write_escaped(&mut Console, &mut watched, "\n\t")?;
    if last != b'\n' {
        println!();
    }
    Ok(())
}

fn sum(kernel: &mut Kernel, args: Args) -> Result<()> {
    let name = args.only("NAME")?;
    kernel.with_pauses(|view| {
        let mut crc = crc32fast::Hasher::new();
        for chunk in view.open(&name)?.chunks() {
            crc.update(chunk);
        }
        println!("{:08x}  {}", crc.finalize(), Escaped(&name));
        Ok(())
    })
}

fn ls(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let of_initrd = args.flag("--initrd");
    args.end()?;
    if of_initrd { ls_initrd(kernel) } else { ls_store(kernel) }
}

pub fn ls_store(kernel: &Kernel) -> Result<()> {
    for file in kernel.store().files() {
        let addr = file.folios().next().map_or(0, |folios| folios.hull().addr());
        print_row(file.size(), addr, file.name());
    }
    Ok(())
}

pub fn ls_initrd(kernel: &mut Kernel) -> Result<()> {
    let initrd = &kernel.boot.initrd;
    match initrd.archive(None) {
        Ok(archive) => ls_archive(archive),
        Err(cause) => {
            // The initrd may start with files that are not compressed, and those can be listed.
            let _ = ls_archive(Archive(initrd.raw()));
            Err(cause)
        }
    }
}

fn ls_archive(archive: Archive<'_>) -> Result<()> {
    for entry in archive.entries() {
        let entry = entry?;
        let linked = || if entry.may_be_file() { archive.find(entry.name).ok() } else { None };
        if let Some(bytes) = entry.own_content().or_else(linked) {
            let addr = if bytes.is_empty() { 0 } else { bytes.as_ptr() as u64 };
            print_row(bytes.len() as u64, addr, entry.name);
        }
    }
    Ok(())
}

/// Prints one line of `ls`.
pub fn print_row(size: u64, addr: u64, name: &[u8]) {
    println!("{size:>12}  {addr:#012x}  {}", Escaped(name));
}
