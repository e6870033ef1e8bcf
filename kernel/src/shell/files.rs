//! Commands for files.

use alloc::format;
use alloc::vec::Vec;
use core::iter;

use anyhow::{Context, Result, bail, ensure};
use baton_boot::{Reader, Source};
use baton_console::{Escaped, write_escaped};
use baton_mem::{Node, Size};
use baton_store::{Pattern, Placement};

use super::{Args, Command};
use crate::console::Console;
use crate::files::{Place, Readable, Shelves, in_steps, open, write};
use crate::recovery::watchdog;
use crate::{Kernel, println};

/// Printing cannot be interrupted, and this much takes seconds.
const MAX_PRINTED: u64 = 1 << 20;

pub const COMMANDS: &[Command] = &[
    Command { name: "put", usage: "NAME TEXT", help: "write a file", run: put },
    Command { name: "get", usage: "NAME", help: "print a file", run: get },
    Command {
        name: "cp",
        usage: "FROM TO",
        help: "copy a file, from the store, the initrd or a memfd",
        run: cp,
    },
    Command { name: "cat", usage: "NAME...", help: "print files, one after the other", run: cat },
    Command { name: "mv", usage: "FROM TO", help: "rename a file; nothing is copied", run: mv },
    Command { name: "rm", usage: "NAME", help: "remove a file", run: rm },
    Command {
        name: "ls",
        usage: "[--initrd] [--luo]",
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

fn put(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let (name, text) = (args.required("NAME")?, args.required_rest("TEXT")?);
    write(kernel, &name, &mut |editor, _| Ok(editor.put(name.as_bytes(), text.as_bytes())?))
}

fn cp(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let (from, to) = (args.required("FROM")?, args.only("TO")?);
    let place = Shelves::of(kernel).find(&from)?;
    if matches!(place, Place::Store) && from == to {
        return Ok(());
    }
    let size = open(kernel, &from)?.size();
    write(kernel, &to, &mut |editor, incoming| {
        editor.write(to.as_bytes(), size, Placement::default(), |others, chunks| {
            let source = place.open(others.file(from.as_bytes()), incoming)?;
            let mut reader = Reader::new(&source, 0);
            chunks.flat_map(in_steps).for_each(|piece| reader.read(piece));
            Ok(())
        })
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
    write(kernel, &name, &mut |editor, _| {
        editor.write(name.as_bytes(), size, Placement { scatter, node }, |_, chunks| {
            let mut pattern = Pattern::new(seed);
            chunks.flat_map(in_steps).for_each(|piece| pattern.fill(piece));
            Ok(())
        })
    })
}

/// Says why a file cannot be changed, unless it is in the store.
fn check_stored(kernel: &Kernel, name: &str) -> Result<()> {
    if kernel.store().file(name.as_bytes()).is_some() {
        Ok(())
    } else if kernel.update.roster().files.find(name).is_some() {
        bail!("it is a memfd, which is read-only; `kho discard` drops them all")
    } else if kernel.boot.initrd.obviously_has(name) {
        bail!("it is in the initrd, which is read-only")
    } else {
        bail!("no such file")
    }
}

fn mv(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let (from, to) = (args.required("FROM")?, args.only("TO")?);
    check_stored(kernel, &from).with_context(|| format!("cannot move {from}"))?;
    write(kernel, &to, &mut |editor, _| Ok(editor.rename(from.as_bytes(), to.as_bytes())?))
}

fn rm(kernel: &mut Kernel, args: Args) -> Result<()> {
    let name = args.only("NAME")?;
    check_stored(kernel, &name).with_context(|| format!("cannot remove {name}"))?;
    let (roster, handovers) = kernel.update.change();
    let removed = roster.files.change(handovers).remove(handovers, name.as_bytes());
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
    print_text(size, &mut files.iter().flat_map(Source::chunks).flatten().copied())
}

/// Prints `size` bytes with control characters escaped, and ends the last line.
pub fn print_text(size: u64, bytes: &mut dyn Iterator<Item = u8>) -> Result<()> {
    ensure!(
        size <= MAX_PRINTED,
        "{size} bytes are too many to print: the limit is {}",
        Size(MAX_PRINTED)
    );
    let mut last = b'\n';
    write_escaped(
        &mut Console,
        &mut bytes.inspect(|byte| {
            watchdog::pet();
            last = *byte;
        }),
        "\n\t",
    )?;
    if last != b'\n' {
        println!();
    }
    Ok(())
}

fn sum(kernel: &mut Kernel, args: Args) -> Result<()> {
    let name = args.only("NAME")?;
    println!("{:08x}  {}", open(kernel, &name)?.crc(), Escaped(&name));
    Ok(())
}

fn ls(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let (initrd, luo) = (args.flag("--initrd"), args.flag("--luo"));
    args.end()?;
    let row = |size: u64, addr: u64, name: &[u8]| {
        watchdog::pet();
        println!("{size:>12}  {addr:#012x}  {}", Escaped(name));
    };
    for session in kernel.update.roster().files.sessions().iter().filter(|_| luo) {
        for file in &session.files {
            let token = format!("/{}", file.token);
            row(file.size, file.addr, &[b"luo/", session.name(), token.as_bytes()].concat());
        }
    }
    if initrd {
        let archive = kernel.boot.initrd.archive(kernel.memory)?;
        for entry in archive.entries() {
            let (entry, name) = entry.map(|entry| (entry, entry.name))?;
            let follow = || archive.find(name).ok();
            if let Some(bytes) = entry.own_content().or_else(|| entry.may_be_file().then(follow)?) {
                row(
                    bytes.len() as u64,
                    if bytes.is_empty() { 0 } else { bytes.as_ptr() as u64 },
                    name,
                );
            }
        }
    } else if !luo {
        for file in kernel.store().files() {
            row(
                file.size(),
                file.folios().next().map_or(0, |folios| folios.hull().addr()),
                file.name(),
            );
        }
    }
    Ok(())
}
