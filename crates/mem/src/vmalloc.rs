//! Virtually contiguous memory made of blocks from anywhere.

use alloc::vec::Vec;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::{fmt, slice};

use crate::{AllocError, Block, Memory, Order};

/// A kernel's vmalloc area.
///
/// # Safety
/// 1. `map` makes the blocks readable and writable, one after the other, at the address that it
///    returns, and they stay so until `unmap`.
/// 2. That holds for the blocks of every [`Memory`] that `serves` accepts.
pub unsafe trait AddressSpace: Sync {
    /// Whether it can map the blocks of `memory`. A program with more than one has to say.
    fn serves(&self, _memory: &Memory) -> bool {
        true
    }

    /// Maps `blocks`, which have one order, at a new address. A failure leaves nothing mapped.
    fn map(&self, blocks: &[Block]) -> Result<NonNull<u8>, AllocError>;

    /// Removes a mapping.
    ///
    /// # Safety
    /// 1. `start` and `bytes` describe a whole mapping from `map`.
    /// 2. Nobody uses it any more.
    unsafe fn unmap(&self, start: NonNull<u8>, bytes: u64);
}

impl dyn AddressSpace {
    /// Maps `blocks`, provided that there are some and that this space serves their `memory`.
    fn map_from(&self, memory: &Memory, blocks: &[Block]) -> Result<NonNull<u8>, AllocError> {
        let can_map = !blocks.is_empty() && self.serves(memory);
        if can_map { self.map(blocks) } else { Err(AllocError::BadSize) }
    }
}

/// Owns some blocks and their mapping. It reads and writes as one slice of bytes.
pub struct VmArea {
    memory: &'static Memory,
    space: &'static dyn AddressSpace,
    blocks: Vec<Block>,
    start: NonNull<u8>,
}

// SAFETY: the area is the only user of the mapping that `start` points at.
unsafe impl Send for VmArea {}

impl VmArea {
    /// An area of at least `bytes` bytes, in unmovable blocks of `order`. It fails with
    /// [`AllocError::BadSize`] if `bytes` is 0, or if `space` does not serve `memory`.
    pub fn new(
        memory: &'static Memory,
        space: &'static dyn AddressSpace,
        bytes: u64,
        order: Order,
    ) -> Result<Self, AllocError> {
        let count = bytes.div_ceil(order.bytes());
        if count > memory.free_pages() >> order.get() {
            return Err(AllocError::OutOfMemory);
        }
        let mut area = Self { memory, space, blocks: Vec::new(), start: NonNull::dangling() };
        area.blocks.try_reserve_exact(count as usize)?;
        for _ in 0..count {
            area.blocks.push(memory.alloc_folio(order)?.into_raw());
        }
        area.start = space.map_from(memory, &area.blocks)?;
        Ok(area)
    }

    /// Maps `blocks` and takes charge of them. After a failure they are still the caller's.
    ///
    /// # Safety
    /// 1. They have one order, and are allocated RAM of `memory`.
    /// 2. Nothing else owns or borrows any of them.
    pub unsafe fn from_raw(
        memory: &'static Memory,
        space: &'static dyn AddressSpace,
        blocks: Vec<Block>,
    ) -> Result<Self, AllocError> {
        let start = space.map_from(memory, &blocks)?;
        Ok(Self { memory, space, blocks, start })
    }

    /// The memory that it belongs to.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// The blocks, in the order in which they are mapped.
    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// The order of every block.
    pub fn order(&self) -> Order {
        self.blocks[0].order()
    }

    fn bytes(&self) -> u64 {
        self.blocks.len() as u64 * self.order().bytes()
    }
}

impl Deref for VmArea {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the area owns the blocks, and they are mapped from `start` on.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.bytes() as usize) }
    }
}

impl DerefMut for VmArea {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and the area is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.bytes() as usize) }
    }
}

impl Drop for VmArea {
    fn drop(&mut self) {
        // A constructor that fails drops an area that was never mapped.
        if self.start != NonNull::dangling() {
            // SAFETY: this is the whole mapping, and its only user is going away.
            unsafe { self.space.unmap(self.start, self.bytes()) };
        }
        for block in &self.blocks {
            // SAFETY: the only owner is going away.
            unsafe { self.memory.free(block.span()) };
        }
    }
}

impl fmt::Debug for VmArea {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} blocks at {:p}", self.blocks.len(), self.start)
    }
}
