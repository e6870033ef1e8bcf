//! The subtree `kho_test`, which is Linux's self-test of KHO.
//!
//! One kernel preserves folios of all orders, a vmalloc area that lists them, and a checksum of their
//! content. The next kernel restores them all and compares the checksum. Baton can play either part.

use alloc::vec::Vec;

use baton_mem::{AddressSpace, AllocError, Block, Folio, Order, PAGE_SIZE, PhysMemory, VmArea};
use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use crate::abi::VmallocDescriptor;
use crate::claims::Claims;
use crate::devicetree::{Parsed, ascii_name};
use crate::error::{Error, Violation};
use crate::incoming::Incoming;
use crate::outgoing::{Outgoing, Published};
use crate::preserved::Preserved;
use crate::root::write_fdt;
use crate::vmalloc::{Chain, PreservedVmalloc};

/// The subtree's name.
pub const NAME: &str = "kho_test";
const COMPATIBLE: &str = "kho-test-v1";
const MAGIC: u32 = 0x4b48_4f21;

/// What the blob says.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    /// The number of folios.
    pub folios: u32,
    /// An array with `address | order` for each.
    pub list: VmallocDescriptor,
    /// The sum of their content as 32-bit words, carries added back in.
    pub checksum: u32,
}

impl Summary {
    /// Checks a blob.
    pub fn parse(blob: &[u8]) -> Result<Self, Violation> {
        let fdt = Parsed::new(blob, ascii_name)?;
        fdt.root().check_compatible("its blob", COMPATIBLE)?;
        if fdt.root().property::<U32>("magic")? != MAGIC {
            return Err(Violation::BadMagic("its blob"));
        }
        let data = fdt.root().children().find(|node| node.name() == "data");
        let data = data.ok_or(Violation::Structure("its blob has no node `data`"))?;
        let (folios, checksum): (U32, U32) = (data.property("nr_folios")?, data.property("csum")?);
        let list = data.property("folios_info")?;
        Ok(Self { folios: folios.get(), list, checksum: checksum.get() })
    }

    /// The blob.
    pub fn render(&self) -> Vec<u8> {
        write_fdt(COMPATIBLE, |fdt| {
            fdt.property("magic", &MAGIC.to_le_bytes())?;
            let data = fdt.begin_node("data")?;
            fdt.property("nr_folios", &self.folios.to_le_bytes())?;
            fdt.property("folios_info", self.list.as_bytes())?;
            fdt.property("csum", &self.checksum.to_le_bytes())?;
            fdt.end_node(data)
        })
    }

    /// Claims the list and every folio in it, and returns the folios. It reads none of them.
    pub fn claim(
        &self,
        memory: &dyn PhysMemory,
        claims: &mut dyn Claims,
    ) -> Result<Vec<Block>, Error> {
        let chain = Chain::claim(self.list, memory, claims)?;
        let list = chain
            .blocks
            .iter()
            .map_while(|block| memory.bytes(block.frame().addr(), block.order().bytes()));
        let mut folios = Vec::new();
        for entry in list.flat_map(|bytes| bytes.as_chunks().0).take(self.folios as usize) {
            let folio = parse_entry(u64::from_le_bytes(*entry))?;
            folios.try_reserve(1)?;
            if !claims.claim(folio.into())? {
                return Err(Violation::NotPreserved("a folio", folio.frame().addr()).into());
            }
            folios.push(folio);
        }
        if folios.len() < self.folios as usize {
            return Err(
                Violation::Count("its folios", self.folios.into(), folios.len() as u64).into()
            );
        }
        Ok(folios)
    }
}

fn parse_entry(entry: u64) -> Result<Block, Violation> {
    let frame = Violation::check_pointer("a folio", entry - entry % PAGE_SIZE)?;
    let order = Order::new((entry % PAGE_SIZE) as u32);
    order.and_then(|order| Block::new(frame, order)).ok_or(Violation::Misaligned("a folio", entry))
}

/// Adds the `bytes` of a folio to a checksum, which starts at 0.
pub fn add_content(checksum: u32, bytes: &[u8]) -> u32 {
    let words = bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
    words.fold(checksum, |sum, word| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u32::from(carry)
    })
}

/// Verifies the test data that came in, and frees it. Data that fails the test is kept.
pub fn check(incoming: &mut Incoming, space: &'static dyn AddressSpace) -> Result<Summary, Error> {
    let summary = Summary::parse(incoming.blob(NAME)?)?;
    // SAFETY: only pages that have just been found unclaimed are read, so nobody writes to them.
    let memory = unsafe { incoming.memory().view() };
    let folios = incoming.try_claims(|claims| summary.claim(&memory, claims))?;
    let content =
        folios.iter().filter_map(|it| memory.bytes(it.frame().addr(), it.order().bytes()));
    if content.fold(0, add_content) != summary.checksum {
        return Err(Violation::Checksum("the content of its folios").into());
    }
    drop(incoming.restore_vmalloc(summary.list, space)?);
    for folio in folios {
        incoming.restore_free(folio.frame())?;
    }
    incoming.finish_subtree(NAME);
    Ok(summary)
}

/// Test data that is waiting for the next kernel.
#[derive(Debug, Default)]
pub struct Saved {
    folios: Vec<Preserved<Folio>>,
    list: Option<PreservedVmalloc>,
    blob: Option<Published>,
}

impl Saved {
    /// Preserves `bytes` bytes in folios of mixed orders. `fill` supplies the content.
    pub fn new(
        outgoing: &mut Outgoing,
        space: &'static dyn AddressSpace,
        bytes: u64,
        fill: &mut dyn FnMut(&mut [u8]),
    ) -> Result<Self, Error> {
        outgoing.attempt(|outgoing| {
            let mut saved = Self::default();
            if let Err(error) = saved.build(outgoing, space, bytes.div_ceil(PAGE_SIZE), fill) {
                saved.withdraw(outgoing);
                return Err(error);
            }
            Ok(saved)
        })
    }

    fn build(
        &mut self,
        outgoing: &mut Outgoing,
        space: &'static dyn AddressSpace,
        mut pages: u64,
        fill: &mut dyn FnMut(&mut [u8]),
    ) -> Result<(), Error> {
        let memory = outgoing.memory();
        if pages > memory.free_pages() {
            return Err(AllocError::OutOfMemory.into());
        }
        let mut checksum = 0;
        let mut orders = (0..=Order::MAX_ALLOC.get()).filter_map(Order::new).cycle();
        while let Some(wanted) = orders.next().filter(|_| pages > 0) {
            let folio =
                wanted.capped(pages).downwards().find_map(|order| memory.alloc_folio(order).ok());
            let mut folio = folio.ok_or(AllocError::OutOfMemory)?;
            fill(&mut folio);
            checksum = add_content(checksum, &folio);
            pages -= folio.order().pages();
            self.folios.try_reserve(1)?;
            self.folios.push(outgoing.preserve(folio)?);
        }

        let mut list = VmArea::new(memory, space, 8 * self.folios.len() as u64, Order::PAGE)?;
        list.fill(0);
        for (entry, folio) in
            list.as_chunks_mut().0.iter_mut().zip(self.folios.iter().map(Preserved::get))
        {
            *entry = (folio.frame().addr() | u64::from(folio.order().get())).to_le_bytes();
        }
        let list = self.list.insert(outgoing.preserve_vmalloc(list)?).descriptor();
        let summary = Summary { folios: self.folios.len() as u32, list, checksum };
        self.blob = Some(outgoing.publish(NAME, &summary.render())?);
        Ok(())
    }

    /// How many folios it has.
    pub fn folios(&self) -> usize {
        self.folios.len()
    }

    /// Takes it out of the handover and frees it.
    pub fn withdraw(self, outgoing: &mut Outgoing) {
        if let Some(blob) = self.blob {
            outgoing.withdraw(blob);
        }
        if let Some(list) = self.list {
            drop(outgoing.unpreserve_vmalloc(list));
        }
        for folio in self.folios {
            outgoing.unpreserve_free(folio);
        }
        outgoing.trim();
    }
}
