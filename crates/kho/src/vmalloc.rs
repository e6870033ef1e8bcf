//! Handing over an area that is contiguous only in virtual memory, as Linux's `vmalloc` makes them.
//!
//! The blocks of such an area lie anywhere. The radix tree keeps them alive, but does not know in
//! which order they were mapped, and the page tables end with the kernel. So a chain of preserved
//! pages, the *chunks*, lists the blocks in order, and the successor maps them again from that.
//!
//! ```
//! use baton_kho::Outgoing;
//! use baton_mem::{Order, VmArea};
//!
//! let machine = baton_sim::Machine::new(64 << 20);
//! let memory = machine.cold_boot();
//! let mut outgoing = Outgoing::new(memory)?;
//! let mut area = VmArea::new(memory, machine.address_space(), 3 << 20, Order::PAGE)?;
//! area.fill(7);
//! let descriptor = outgoing.preserve_vmalloc(area)?.descriptor();
//!
//! let (_memory, mut incoming) = machine.kexec(outgoing);
//! let area = incoming.restore_vmalloc(descriptor, machine.address_space())?;
//! assert!(area.len() == 3 << 20 && area.iter().all(|byte| *byte == 7));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use alloc::vec::Vec;
use core::ops::{ControlFlow, Deref, DerefMut};

use baton_mem::{
    AddressSpace, AllocError, Block, Folio, Memory, Order, PAGE_SIZE, PhysMemory, Ram, VmArea,
};
use zerocopy::FromBytes;

use crate::abi::{CHUNK_BLOCKS, VMALLOC_HUGE, VMALLOC_ORDINARY, VmallocChunk, VmallocDescriptor};
use crate::claims::Claims;
use crate::error::{Error, Rejected, Violation};
use crate::incoming::Incoming;
use crate::outgoing::Outgoing;
use crate::preserved::{Blocks, Preserved, Visit};

/// A preserved area and the pages that list its blocks. It can still be read and written.
#[derive(Debug)]
pub struct PreservedVmalloc {
    area: Preserved<VmArea>,
    /// The pages of the chain, from its end to its start.
    chunks: Vec<Preserved<Folio>>,
    descriptor: VmallocDescriptor,
}

impl PreservedVmalloc {
    /// The bytes to put in a blob, from which [`Incoming::restore_vmalloc`] finds the area.
    pub fn descriptor(&self) -> VmallocDescriptor {
        self.descriptor
    }
}

impl Deref for PreservedVmalloc {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.area
    }
}

impl DerefMut for PreservedVmalloc {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.area
    }
}

impl Blocks for VmArea {
    fn home(&self) -> &'static Memory {
        self.memory()
    }

    fn for_each_set(&self, ram: &Ram, visit: Visit<'_>) -> ControlFlow<Error> {
        let mut blocks = self.blocks().iter().flat_map(|block| ram.blocks(block.span()));
        blocks.try_for_each(|block| visit(block.into()))
    }
}

impl Outgoing {
    /// Preserves the blocks of `area`, and their order.
    pub fn preserve_vmalloc(&mut self, area: VmArea) -> Result<PreservedVmalloc, Rejected<VmArea>> {
        let Ok(total_pages) = u32::try_from(area.len() as u64 / PAGE_SIZE) else {
            return Err(Rejected { error: AllocError::BadSize.into(), value: area });
        };
        let huge = if area.order() > Order::PAGE { VMALLOC_HUGE } else { 0 };
        let descriptor = VmallocDescriptor {
            first: 0.into(),
            total_pages: total_pages.into(),
            flags: (VMALLOC_ORDINARY | huge).into(),
            order: (area.order().get() as u16).into(),
        };
        self.attempt(|outgoing| {
            let mut preserved =
                PreservedVmalloc { area: outgoing.preserve(area)?, chunks: Vec::new(), descriptor };
            match outgoing.write_chain(&mut preserved) {
                Ok(()) => Ok(preserved),
                Err(error) => {
                    Err(Rejected { error, value: outgoing.unpreserve_vmalloc(preserved) })
                }
            }
        })
    }

    /// Builds the chain from its end. As in Linux, an empty chunk follows an exactly full one.
    fn write_chain(&mut self, preserved: &mut PreservedVmalloc) -> Result<(), Error> {
        let blocks = preserved.area.get().blocks();
        let count = blocks.len() / CHUNK_BLOCKS + 1;
        preserved.chunks.try_reserve_exact(count)?;
        for index in (0..count).rev() {
            let mut page = self.alloc_preserve(PAGE_SIZE)?;
            let chunk = VmallocChunk::mut_from_bytes(&mut page).expect("a chunk is a page");
            chunk.next = preserved.descriptor.first;
            for (slot, block) in chunk.blocks.iter_mut().zip(&blocks[index * CHUNK_BLOCKS..]) {
                *slot = block.frame().addr().into();
            }
            preserved.descriptor.first = page.get().frame().addr().into();
            preserved.chunks.push(page);
        }
        Ok(())
    }

    /// Undoes [`Self::preserve_vmalloc`].
    pub fn unpreserve_vmalloc(&mut self, preserved: PreservedVmalloc) -> VmArea {
        for chunk in preserved.chunks {
            self.unpreserve_free(chunk);
        }
        self.unpreserve(preserved.area)
    }
}

impl Incoming {
    /// Maps a preserved area again, at a new address. After a failure it can be tried again.
    pub fn restore_vmalloc(
        &mut self,
        descriptor: VmallocDescriptor,
        space: &'static dyn AddressSpace,
    ) -> Result<VmArea, Error> {
        let memory = self.memory();
        if !space.serves(memory) {
            return Err(Error::OtherMemory);
        }
        self.transaction(|claims| {
            // SAFETY: a chunk is read only after it has been claimed, so nobody writes to it.
            let chain = Chain::claim(descriptor, &unsafe { memory.view() }, claims)?;
            // SAFETY: the blocks have just been claimed, and have the descriptor's order.
            let area = unsafe { VmArea::from_raw(memory, space, chain.blocks) }?;
            for chunk in &chain.chunks {
                // SAFETY: the chunks have been claimed too, and no later step can undo that.
                unsafe { memory.free(chunk.span()) };
            }
            Ok(area)
        })
    }
}

/// A vmalloc area as its chain describes it.
#[derive(Debug, Default)]
pub struct Chain {
    /// The area's blocks, in order.
    pub blocks: Vec<Block>,
    /// The pages that list them.
    pub chunks: Vec<Block>,
}

impl Chain {
    /// Follows and checks a chain, claiming each page. A cycle is a page that is claimed twice.
    pub fn claim(
        descriptor: VmallocDescriptor,
        memory: &dyn PhysMemory,
        claims: &mut dyn Claims,
    ) -> Result<Self, Error> {
        const CHUNK: &str = "a vmalloc chunk";
        if descriptor.flags.get() & !(VMALLOC_ORDINARY | VMALLOC_HUGE) != 0 {
            return Err(Violation::Structure("a vmalloc area has unknown flags").into());
        }
        let order = Order::new(descriptor.order.get().into());
        let order = order.ok_or(Violation::Structure("a vmalloc area has an impossible order"))?;
        let mut chain = Self::default();
        let mut next = descriptor.first.get();
        while next != 0 || chain.chunks.is_empty() {
            chain.chunks.try_reserve(1)?;
            chain.chunks.push(claims.claim_pointer(CHUNK, next, Order::PAGE)?);
            let chunk = memory
                .bytes(next, PAGE_SIZE)
                .and_then(|page| VmallocChunk::ref_from_bytes(page).ok());
            let chunk = chunk.ok_or(Violation::OutsideRam(CHUNK, next))?;
            for addr in chunk.blocks.iter().take_while(|addr| **addr != 0) {
                chain.blocks.try_reserve(1)?;
                chain.blocks.push(claims.claim_pointer("a vmalloc block", addr.get(), order)?);
            }
            next = chunk.next.get();
        }
        let (stated, found) =
            (descriptor.total_pages.get().into(), chain.blocks.len() as u64 * order.pages());
        match stated {
            0 => Err(Violation::BadSize("a vmalloc area", 0).into()),
            _ if stated != found => {
                Err(Violation::Count("the pages of a vmalloc area", stated, found).into())
            }
            _ => Ok(chain),
        }
    }
}
