//! Reading the state of a paused Baton from outside.
//!
//! A handover has a format, but a running kernel's structures do not, and the kernel does not say where
//! they lie. So each is searched for where it has to be, and a find counts only if it passes the checks
//! of the kernel's own crates.

use std::cell::Cell;
use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use baton_boot::{BootParams, Manifest, acpi};
use baton_kho::{Claims, Error};
use baton_mem::{Block, BlockSet, PAGE_SIZE, PageAllocator, PhysMemory, Ram, Scratch, Span};
use baton_store::format::{Header, Record};
use memchr::memmem;
use object::{Object, ObjectSymbol};
use zerocopy::{FromBytes, IntoBytes};

use crate::images;
use crate::inspect::Dump;
use crate::project::{self, Project};

/// The memory in which the safety net lies.
const LOW_MEMORY: usize = 640 << 10;
/// A page of the store's index starts with three words, and so does each of its records.
const HEAD_SIZE: u64 = 24;

struct Symbol {
    name: String,
    addr: u64,
}

/// A Baton kernel in memory.
pub struct Kernel {
    pub release: String,
    pub image: Span,
    symbols: Vec<Symbol>,
}

impl Kernel {
    /// The kernel whose image starts at `base`.
    pub fn at(project: &Project, dump: &Dump, base: u64) -> Result<Self> {
        let memory: &dyn PhysMemory = &dump.reader();
        let manifest: Manifest =
            memory.read(base + Manifest::OFFSET as u64).context("the kernel is not in RAM")?;
        let elf = project::read(&images::symbols_path(&project.dist, manifest.build_id()))
            .with_context(|| format!("there are no symbols for {}", manifest.release()))?;
        let mut symbols = Vec::new();
        for symbol in object::File::parse(&elf[..])?.symbols() {
            let name = addr2line::demangle_auto(symbol.name()?.into(), None).into_owned();
            symbols.push(Symbol { name, addr: base + symbol.address() });
        }
        let mut kernel = Self { release: manifest.release().into(), image: Span::ALL, symbols };
        let size = kernel.symbol("__image_end")? - base;
        kernel.image = Span::covering(base, size).context("the kernel is not in RAM")?;
        Ok(kernel)
    }

    pub fn symbol(&self, name: &str) -> Result<u64> {
        let symbol = self.symbols.iter().find(|symbol| symbol.name == name);
        Ok(symbol.with_context(|| format!("the kernel has no symbol {name}"))?.addr)
    }

    /// Each implementation of this method of `Origin`. The boot calls those through a table, so the
    /// compiler cannot inline them, and a breakpoint is sure to be hit.
    pub fn origin_method(&self, method: &str) -> Result<Vec<u64>> {
        let names = [format!("Origin::{method}"), format!("Origin>::{method}")];
        let is_meant = |symbol: &&Symbol| names.iter().any(|name| symbol.name.ends_with(name));
        let addrs = BTreeSet::from_iter(self.symbols.iter().filter(is_meant).map(|it| it.addr));
        ensure!(!addrs.is_empty(), "the kernel has no symbol {}", names[0]);
        Ok(addrs.into_iter().collect())
    }

    fn heap(&self, dump: &Dump) -> Result<Vec<u8>> {
        let start = self.symbol("__heap_start")?;
        let mut heap = vec![0; (self.symbol("__arena_start")? - start) as usize];
        dump.read(start, &mut heap)?;
        Ok(heap)
    }

    /// The kernel's copy of the `boot_params` that have started it.
    pub fn params(&self, dump: &Dump) -> Result<BootParams> {
        const MAGIC_OFFSET: usize = 0x202;
        let heap = self.heap(dump)?;
        let starts =
            memmem::find_iter(&heap, b"HdrS").filter_map(|at| at.checked_sub(MAGIC_OFFSET));
        let mut found =
            starts.filter_map(|at| Some(BootParams::read_from_prefix(&heap[at..]).ok()?.0));
        found.find(|params| params.ram().contains(self.image)).context("cannot find boot_params")
    }

    /// The pages that are free in the kernel's allocator. Its heap has a pointer to the metadata.
    pub fn free_spans(&self, dump: &Dump, ram: &Ram, scratch: &Scratch) -> Result<Vec<Span>> {
        let heap = self.heap(dump)?;
        let words = heap.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
        let mut metadata = vec![0_u64; PageAllocator::metadata_words(ram, scratch)];
        let size = metadata.as_bytes().len() as u64;
        for addr in BTreeSet::from_iter(words.filter(|word| word.is_multiple_of(PAGE_SIZE))) {
            if Span::covering(addr, size).is_some_and(|span| ram.spans().contains(span)) {
                dump.read(addr, metadata.as_mut_bytes())?;
                // Any run of zeros would pass for an allocator that has no free page.
                match PageAllocator::free_spans_in(ram, scratch, &metadata) {
                    Some(free) if !free.is_empty() => return Ok(free),
                    _ => {}
                }
            }
        }
        anyhow::bail!(
            "cannot find the page allocator: has scratch been resized, or is no page free?"
        )
    }
}

/// The RAM that `params` describe, with the nodes of the firmware's tables.
pub fn ram(dump: &Dump, params: &BootParams) -> Ram {
    let affinities = acpi::affinities(&dump.reader(), params.acpi_rsdp_addr.get());
    Ram::new(params.ram(), &affinities.unwrap_or_default())
}

/// A store as its index describes it.
#[derive(Clone, Default)]
pub struct Store {
    pub files: Vec<File>,
    pub index: Vec<Span>,
}

#[derive(Clone)]
pub struct File {
    pub name: Vec<u8>,
    pub size: u64,
    pub entries: Vec<Entry>,
}

/// Some of a file's folios.
#[derive(Clone, Copy)]
pub struct Entry {
    pub folios: BlockSet,
    pub bytes: u64,
    /// The address of the record in the store's index. A memfd from Linux has none.
    pub record: Option<u64>,
}

impl File {
    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.entries.iter().flat_map(|entry| entry.folios.spans())
    }
}

/// Lets the store's check pass over the question of what is preserved.
struct AllPresent;

impl Claims for AllPresent {
    fn claim(&mut self, _: BlockSet) -> Result<bool, Error> {
        Ok(true)
    }
}

impl Store {
    /// The store whose header is at the start of `header`.
    pub fn read(dump: &Dump, header: &[u8]) -> Result<Self> {
        let (mut files, mut index) = (Vec::<File>::new(), Vec::new());
        let next_record = Cell::new(0);
        let on_leaf = |leaf: Block| {
            index.push(leaf.span());
            next_record.set(leaf.frame().addr() + HEAD_SIZE);
        };
        let on_record = |Record { name, folios, bytes, .. }: Record<'_>| {
            let size = HEAD_SIZE + name.len().next_multiple_of(8) as u64;
            let entry = Entry {
                folios,
                bytes,
                record: Some(next_record.replace(next_record.get() + size)),
            };
            match files.last_mut().filter(|file| file.name == name) {
                Some(file) => {
                    file.size += bytes;
                    file.entries.push(entry);
                }
                None => files.push(File { name: name.to_vec(), size: bytes, entries: vec![entry] }),
            }
        };
        Header::parse(header)?.claim(&dump.reader(), &mut AllPresent, on_leaf, on_record)?;
        Ok(Self { files, index })
    }

    /// The store of a running kernel. For the case of a crash, that kernel keeps its header in the
    /// safety net.
    pub fn of_running_kernel(dump: &Dump) -> Result<Self> {
        let mut low = vec![0; LOW_MEMORY];
        dump.read(0, &mut low)?;
        let mut headers = memmem::find_iter(&low, b"BATNFILE");
        let store = headers.find_map(|at| Self::read(dump, &low[at..]).ok());
        store.context("cannot find the files, because the kernel has no safety net")
    }
}
