//! A handover that the host writes, with Baton's crates, while the machine stands between two kernels.
//!
//! The predecessor is gone by then, so all RAM outside scratch is free to choose from.

use std::fmt;
use std::mem::ManuallyDrop;

use anyhow::{Context, Result, anyhow, ensure};
use baton_boot::BootParams;
use baton_kho::abi::{
    ADDR_PROPERTY, CHUNK_BLOCKS, COMPATIBLE, FDT_SIZE, KexecMetadata, SIZE_PROPERTY, TREE_PROPERTY,
    VMALLOC_ORDINARY, VmallocDescriptor,
};
use baton_kho::radix::RadixTree;
use baton_kho::subtree::{metadata, selftest};
use baton_kho::{Arrival, Handover};
use baton_mem::{Block, Memory, Order, PAGE_SIZE, PageAllocator, Ram, Scratch, Span, SpanSet};
use baton_store::Pattern;
use vm_fdt::FdtWriter;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::guest_ram::GuestRam;
use super::halt::Halt;
use super::rig::{expect, expect_no_complaint};
use super::sessions::{self, Session};
use crate::machine::Machine;
use crate::qemu::Config;

pub struct Draft {
    halt: Halt,
    /// It maps all that `memory` hands out, so no handle to a page is ever kept.
    pub(super) ram: GuestRam,
    memory: &'static Memory,
    setup_data: u64,
    /// The regions as the successor is to be told them.
    pub scratch: Vec<Span>,
    /// More properties for the root node and each subtree's node.
    pub properties: Vec<(&'static str, Vec<u8>)>,
    pub sessions: Vec<Session>,
    preserved: Vec<Block>,
    subtrees: Vec<Subtree>,
    unclaimed: Vec<Block>,
}

struct Subtree {
    name: String,
    addr: u64,
    size: u64,
}

/// A handover that is whole, and lies in the machine.
pub struct Written {
    halt: Halt,
    pub(super) ram: GuestRam,
    pub setup_data: u64,
    pub fdt: u64,
    pub tree: u64,
    subtrees: Vec<Subtree>,
    memfds: Vec<sessions::Expected>,
    /// Each with the CRC of its content.
    unclaimed: Vec<(Block, u32)>,
}

impl Draft {
    /// `config` is that of the machine, whose RAM is in files.
    pub fn new(halt: Halt, config: &Config) -> Result<Self> {
        let mut guest = GuestRam::map(halt.machine.instance(), config)?;
        let params = BootParams::read_from_bytes(guest.bytes(halt.boot_params, PAGE_SIZE)?).ok();
        let params = params.context("boot_params have one page")?;
        let (ram, setup_data) =
            (Ram::new(params.ram(), &guest.nodes), params.header.setup_data.get());
        // SAFETY: all RAM is mapped, and the machine stands still.
        let view = unsafe { baton_mem::DirectMap::new(guest.offset(), ram.spans()) };
        let scratch =
            Handover::find(&view, &ram, setup_data)?.context("Baton gave no handover")?.scratch;
        let metadata = vec![0; PageAllocator::metadata_words(&ram, &scratch)].leak();
        let allocator = PageAllocator::new(&ram, &scratch, &SpanSet::default(), metadata);
        // SAFETY: as above, and the successor lies wholly in scratch, of which nothing is allocated.
        let memory = unsafe { Memory::new(allocator, ram, scratch.clone(), guest.offset()) };
        Ok(Self {
            halt,
            ram: guest,
            memory: Box::leak(Box::new(memory)),
            setup_data,
            scratch: scratch.regions().to_vec(),
            properties: Vec::new(),
            sessions: Vec::new(),
            preserved: Vec::new(),
            subtrees: Vec::new(),
            unclaimed: Vec::new(),
        })
    }

    pub fn layout(&self) -> &'static Ram {
        self.memory.ram()
    }

    /// Preserves a block anywhere, with content that no other has.
    pub fn block(&mut self, order: u32) -> Result<Block> {
        self.block_in(Span::ALL, order)
            .with_context(|| format!("no block of order {order} is free"))
    }

    /// The same at `addr`, if that is free RAM outside scratch and suits the order.
    pub fn block_at(&mut self, addr: u64, order: u32) -> Option<Block> {
        self.block_in(Span::exact(addr, PAGE_SIZE << order)?, order)
    }

    fn block_in(&mut self, within: Span, order: u32) -> Option<Block> {
        let order = Order::new(order)?;
        let mut pages = self.memory.alloc_pages(order.bytes(), order.bytes(), within).ok()?;
        Pattern::new(pages.span().addr()).fill(&mut pages);
        let block = Block::new(pages.into_raw().start(), order)?;
        self.preserved.push(block);
        Some(block)
    }

    /// Preserves a page that starts with `bytes`, and returns its address.
    pub fn page(&mut self, bytes: &[u8]) -> Result<u64> {
        let mut page = self.memory.alloc_zeroed(Order::PAGE)?;
        page[..bytes.len()].copy_from_slice(bytes);
        self.preserved.push(page.block());
        Ok(page.into_raw().frame().addr())
    }

    /// Preserves `bytes` as a vmalloc area.
    pub fn vmalloc(&mut self, bytes: &[u8]) -> Result<VmallocDescriptor> {
        let pages = bytes.chunks(PAGE_SIZE as usize).map(|piece| self.page(piece));
        let pages: Vec<u64> = pages.collect::<Result<_>>()?;
        let mut area = VmallocDescriptor::new_zeroed();
        for addresses in pages.chunks(CHUNK_BLOCKS).rev() {
            area.first = self.page([&[area.first.get()], addresses].concat().as_bytes())?.into();
            area.flags = VMALLOC_ORDINARY.into();
        }
        area.total_pages = (pages.len() as u32).into();
        Ok(area)
    }

    pub fn subtree(&mut self, name: &str, blob: &[u8]) -> Result<()> {
        let addr = self.page(blob)?;
        self.subtrees.push(Subtree { name: name.into(), addr, size: blob.len() as u64 });
        Ok(())
    }

    pub fn content(&mut self, block: Block) -> Result<&mut [u8]> {
        self.ram.bytes(block.frame().addr(), block.order().bytes())
    }

    /// Has Linux's self-test restore `blocks` as folios, and check their sum.
    pub fn give_to_self_test(&mut self, blocks: &[Block]) -> Result<()> {
        let mut checksum = 0;
        for block in blocks {
            checksum = selftest::add_content(checksum, self.content(*block)?);
        }
        let entry = |block: &Block| block.frame().addr() | u64::from(block.order().get());
        let list = self.vmalloc(Vec::from_iter(blocks.iter().map(entry)).as_bytes())?;
        let summary = selftest::Summary { folios: blocks.len() as u32, list, checksum };
        self.subtree(selftest::NAME, &summary.render())
    }

    /// Nothing in Linux asks for `blocks`, so it has to leave them alone.
    pub fn leave_unclaimed(&mut self, blocks: &[Block]) -> Result<()> {
        self.unclaimed.extend(blocks);
        Ok(())
    }

    /// Writes it in place of Baton's own, and has Baton's validator confirm that it is legal.
    pub fn write(mut self) -> Result<Written> {
        self.subtree(metadata::NAME, KexecMetadata::new("baton-conform", 1).as_bytes())?;
        let memfds = sessions::write(&mut self)?;
        let fdt = self.page(&[])?;
        let mut tree = ManuallyDrop::new(RadixTree::new(self.memory)?);
        for block in &self.preserved {
            tree.add(*block)?;
        }
        let tree = tree.root().addr();
        let bytes = self.render(tree)?;
        ensure!(bytes.len() as u64 <= FDT_SIZE, "the root FDT has {} bytes", bytes.len());
        self.ram.bytes(fdt, bytes.len() as u64)?.copy_from_slice(&bytes);
        let scratch = Scratch::inherit(self.scratch.clone());
        let handover = Handover { fdt_addr: fdt, fdt_size: FDT_SIZE, scratch };
        let bytes = handover.to_setup_data(self.setup_data);
        self.ram.bytes(self.setup_data, bytes.len() as u64)?.copy_from_slice(&bytes);
        self.validate().context("the case has written a handover that is not legal")?;

        let mut unclaimed = Vec::new();
        for block in std::mem::take(&mut self.unclaimed) {
            unclaimed.push((block, crc32fast::hash(self.content(block)?)));
        }
        let Self { halt, ram, setup_data, subtrees, .. } = self;
        Ok(Written { halt, ram, setup_data, fdt, tree, subtrees, memfds, unclaimed })
    }

    /// How many more bytes the root FDT could take, as it stands.
    pub fn room_in_fdt(&self) -> Result<u64> {
        Ok(FDT_SIZE.saturating_sub(self.render(0)?.len() as u64))
    }

    fn render(&self, tree: u64) -> Result<Vec<u8>> {
        self.write_fdt(tree).map_err(anyhow::Error::msg)
    }

    fn write_fdt(&self, tree: u64) -> vm_fdt::FdtWriterResult<Vec<u8>> {
        let mut fdt = FdtWriter::new()?;
        let add_properties = |fdt: &mut FdtWriter| {
            self.properties.iter().try_for_each(|(name, value)| fdt.property(name, value))
        };
        let root = fdt.begin_node("")?;
        fdt.property_string("compatible", COMPATIBLE)?;
        add_properties(&mut fdt)?;
        fdt.property(TREE_PROPERTY, &tree.to_le_bytes())?;
        for subtree in &self.subtrees {
            let node = fdt.begin_node(&subtree.name)?;
            add_properties(&mut fdt)?;
            fdt.property(ADDR_PROPERTY, &subtree.addr.to_le_bytes())?;
            fdt.property(SIZE_PROPERTY, &subtree.size.to_le_bytes())?;
            fdt.end_node(node)?;
        }
        fdt.end_node(root)?;
        fdt.finish()
    }

    fn validate(&self) -> Result<()> {
        // SAFETY: the machine stands still, and `self` is borrowed.
        let (view, ram) = (unsafe { self.memory.view() }, self.layout());
        let arrival = Arrival::read(&view, ram, self.setup_data).map_err(|it| it.violation)?;
        let arrival = arrival.context("it is not found")?;
        let scratch = arrival.handover().scratch.clone();
        let mut metadata = vec![0; PageAllocator::metadata_words(ram, &scratch)];
        let mut allocator = PageAllocator::new(ram, &scratch, &SpanSet::default(), &mut metadata);
        arrival.validate(&view, ram, &mut allocator).map_err(|it| it.violation)?;
        Ok(())
    }
}

/// Data that Linux has changed, and does not know it.
#[derive(Debug)]
pub struct WrongData;

impl fmt::Display for WrongData {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("the data is wrong")
    }
}

/// A successor that has been let go, and what it should find.
pub struct Running {
    pub machine: Machine,
    ram: GuestRam,
    has_self_test: bool,
    memfds: Vec<sessions::Expected>,
    unclaimed: Vec<(Block, u32)>,
}

impl Written {
    /// The address of a subtree's blob.
    pub fn blob(&self, name: &str) -> Result<u64> {
        Ok(self.subtrees.iter().find(|it| it.name == name).context("no such subtree")?.addr)
    }

    pub fn instance(&self) -> &std::path::Path {
        self.halt.machine.instance()
    }

    pub fn resume(self) -> Result<Running> {
        let has_self_test = self.blob(selftest::NAME).is_ok();
        let Self { halt, ram, memfds, unclaimed, .. } = self;
        Ok(Running { machine: halt.resume()?, ram, has_self_test, memfds, unclaimed })
    }
}

impl Running {
    /// Waits for Linux, which has to take the handover, lose nothing, and complain of nothing.
    pub fn check(mut self) -> Result<()> {
        self.machine.wait_for_prompt()?;
        let outcome = match self.has_taken_handover()? {
            true => self.check_data(),
            false => Err(anyhow!("Linux has refused the handover")),
        };
        // This also puts its warnings into the log, which matters most after a failure.
        outcome.and(expect_no_complaint(&mut self.machine))
    }

    pub fn has_taken_handover(&mut self) -> Result<bool> {
        Ok(self.machine.run("log KHO")?.contains("found kexec handover data"))
    }

    /// Has Linux use up its free memory, and then checks all the data.
    pub fn check_data(&mut self) -> Result<()> {
        if self.has_self_test {
            expect(&mut self.machine, "log KHO restore", "succeeded")?;
        }
        self.machine.run("exhaust")?;
        for session in &self.memfds {
            session.check(&mut self.machine)?;
        }
        for (block, crc) in &self.unclaimed {
            let content = self.ram.bytes(block.frame().addr(), block.order().bytes())?;
            ensure!(crc32fast::hash(content) == *crc, "Linux has written to {}", block.span());
        }
        Ok(())
    }
}
