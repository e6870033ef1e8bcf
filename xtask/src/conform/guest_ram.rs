//! A guest's RAM, mapped into this process as a kernel has it: all at one offset.

use std::fs::File;
use std::path::Path;
use std::ptr;

use anyhow::{Context, Result};
use baton_mem::{Node, Span};
use rustix::mm::{self, MapFlags, ProtFlags};

use crate::inspect::pc_layout;
use crate::qemu::Config;

pub struct GuestRam {
    start: *mut u8,
    len: usize,
    /// The addresses of each node.
    pub nodes: Vec<(Span, Node)>,
}

impl GuestRam {
    /// That of a machine which keeps it in files.
    pub fn map(instance: &Path, config: &Config) -> Result<Self> {
        let layout = pc_layout(config.ram(), None);
        let len = layout.last().map_or(0, |(span, _)| span.end_addr()) as usize;
        // SAFETY: the mapping is new.
        let start = unsafe {
            mm::mmap_anonymous(ptr::null_mut(), len, ProtFlags::empty(), MapFlags::PRIVATE)
        }?;
        let mut ram = Self { start: start.cast(), len, nodes: Vec::new() };

        // The nodes follow each other in QEMU's numbering of the bytes, which skips the hole below 4 GiB.
        let mut node_start = 0;
        for (node, (name, size)) in (0..).zip(config.ram_files()) {
            for (span, offset) in &layout {
                let (from, to) =
                    (node_start.max(*offset), (node_start + size).min(offset + span.bytes()));
                if from < to {
                    let file = File::options().read(true).write(true).open(instance.join(&name))?;
                    let part = Span::exact(span.addr() + from - offset, to - from);
                    ram.add(
                        part.context("a node is not whole pages")?,
                        node,
                        &file,
                        from - node_start,
                    )?;
                }
            }
            node_start += size;
        }
        Ok(ram)
    }

    fn add(&mut self, span: Span, node: Node, file: &File, offset: u64) -> Result<()> {
        let (access, flags) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::FIXED);
        // SAFETY: it replaces a part of this value's own mapping.
        unsafe {
            let place = self.start.add(span.addr() as usize).cast();
            mm::mmap(place, span.bytes() as usize, access, flags, file, offset)
        }?;
        self.nodes.push((span, node));
        Ok(())
    }

    pub fn offset(&self) -> usize {
        self.start.expose_provenance()
    }

    /// The `len` bytes at `addr`, which the guest is not writing to.
    pub fn bytes(&mut self, addr: u64, len: u64) -> Result<&mut [u8]> {
        let mapped: baton_mem::SpanSet = self.nodes.iter().map(|(span, _)| *span).collect();
        let span = Span::covering(addr, len).filter(|span| mapped.contains(*span));
        span.with_context(|| format!("{addr:#x} is not RAM"))?;
        // SAFETY: they are mapped, and `self` is borrowed exclusively.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.start.add(addr as usize), len as usize) })
    }
}

impl Drop for GuestRam {
    fn drop(&mut self) {
        // SAFETY: it is this value's own mapping.
        let _ = unsafe { mm::munmap(self.start.cast(), self.len) };
    }
}
