//! Memory that is contiguous only in virtual addresses, like that of Linux's `vmalloc`.
//!
//! After a kernel has run for a while, it may have plenty of free pages but no long run of them. A
//! large buffer can still be made from scattered blocks, by mapping them one after another. Page
//! tables are the kernel's business, so it supplies the mapping through [`AddressSpace`], and a
//! [`VmArea`] owns the result.

use alloc::vec::Vec;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::{fmt, slice};

use crate::{AllocError, Block, Memory, Order};

/// The range of virtual addresses in which a kernel maps scattered blocks.
///
/// # Safety
/// 1. `map` makes the blocks readable and writable, one after the other, at the address that it
///    returns, and they stay mapped there until `unmap`.
/// 2. The first rule holds for the blocks of every [`Memory`] for which `serves` returns `true`.
pub unsafe trait AddressSpace: Sync {
    /// Whether this space can map the blocks of `memory`. The default suits a kernel, which has
    /// only one `Memory`. A test that simulates several machines has to override it.
    fn serves(&self, _memory: &Memory) -> bool {
        true
    }

    /// Maps `blocks`, which all have the same order, at a new address. A failure leaves nothing
    /// mapped.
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

/// Owns some blocks and their mapping. It can be read and written as one slice of bytes.
pub struct VmArea {
    memory: &'static Memory,
    space: &'static dyn AddressSpace,
    blocks: Vec<Block>,
    /// Where the blocks are mapped. It is dangling while [`Self::new`] is still collecting them.
    start: NonNull<u8>,
}

// SAFETY: the area is the only user of the mapping that `start` points at.
unsafe impl Send for VmArea {}

impl VmArea {
    /// Allocates and maps at least `bytes` bytes, in unmovable blocks of `order`. It fails with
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
        // The area owns each block at once, so that an early return frees them all.
        let mut area = Self { memory, space, blocks: Vec::new(), start: NonNull::dangling() };
        area.blocks.try_reserve_exact(count as usize)?;
        for _ in 0..count {
            area.blocks.push(memory.alloc_folio(order)?.into_raw());
        }
        area.start = space.map_from(memory, &area.blocks)?;
        Ok(area)
    }

    /// Maps `blocks`, and makes an area that owns them. After a failure the caller still owns them.
    ///
    /// # Safety
    /// 1. The blocks all have the same order, and are allocated RAM of `memory`.
    /// 2. Nothing else owns or borrows any page of the blocks.
    pub unsafe fn from_raw(
        memory: &'static Memory,
        space: &'static dyn AddressSpace,
        blocks: Vec<Block>,
    ) -> Result<Self, AllocError> {
        let start = space.map_from(memory, &blocks)?;
        Ok(Self { memory, space, blocks, start })
    }

    /// The memory that the blocks were allocated from.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// The blocks, in the order in which they are mapped.
    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// The order that all blocks of the area have.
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
        // SAFETY: the area owns the mapped blocks, and is itself borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.bytes() as usize) }
    }
}

impl Drop for VmArea {
    fn drop(&mut self) {
        // When `new` fails, it drops an area that was never mapped.
        if self.start != NonNull::dangling() {
            // SAFETY: this is the whole mapping, and its only user is going away.
            unsafe { self.space.unmap(self.start, self.bytes()) };
        }
        for block in &self.blocks {
            // SAFETY: the area is the block's only owner, and the mapping is gone.
            unsafe { self.memory.free(block.span()) };
        }
    }
}

impl fmt::Debug for VmArea {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} blocks at {:p}", self.blocks.len(), self.start)
    }
}
