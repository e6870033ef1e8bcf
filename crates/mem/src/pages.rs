//! Handles that own more than one block: a run of pages, or a set of folios.
//!
//! A [`Folio`](crate::Folio) has a power of two of pages, and the allocator hands out none above 4 MiB. A kernel
//! image needs a run of any length, which is [`Pages`]. A large file needs many folios but no
//! handle for each, which is [`FolioSet`]. As with a folio, each allocated page has one owner, and
//! dropping the owner frees the page.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};

use crate::{BlockSet, Memory, Span};

/// Owns any number of adjacent pages. They can be read and written as one slice of bytes.
pub struct Pages {
    pub(crate) memory: &'static Memory,
    pub(crate) span: Span,
}

impl Pages {
    /// Makes a handle that owns `span`.
    ///
    /// # Safety
    /// 1. The span is RAM of `memory`, and none of it is free in its allocator.
    /// 2. Nothing else owns or borrows any page of the span.
    pub unsafe fn from_raw(memory: &'static Memory, span: Span) -> Self {
        Self { memory, span }
    }

    /// Gives up the handle without freeing the pages, which stay allocated.
    pub fn into_raw(self) -> Span {
        ManuallyDrop::new(self).span
    }

    /// The memory that the pages were allocated from.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// Where the pages lie.
    pub fn span(&self) -> Span {
        self.span
    }
}

impl Deref for Pages {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the handle owns these pages, and `Memory` keeps them mapped.
        unsafe { &*self.memory.raw_bytes(self.span) }
    }
}

impl DerefMut for Pages {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the handle owns these mapped pages, and is itself borrowed exclusively.
        unsafe { &mut *self.memory.raw_bytes(self.span) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: this handle is the only owner, and nothing borrows from it any more.
        unsafe { self.memory.free(self.span) }
    }
}

impl fmt::Debug for Pages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.span.fmt(f)
    }
}

/// Owns all folios of a [`BlockSet`].
pub struct FolioSet {
    memory: &'static Memory,
    set: BlockSet,
}

impl FolioSet {
    /// Makes a handle that owns the blocks of `set`.
    ///
    /// # Safety
    /// 1. The blocks are RAM of `memory`, and none of them is free in its allocator.
    /// 2. Nothing else owns or borrows any page of the blocks.
    pub unsafe fn from_raw(memory: &'static Memory, set: BlockSet) -> Self {
        Self { memory, set }
    }

    /// Gives up the handle without freeing the blocks, which stay allocated.
    pub fn into_raw(self) -> BlockSet {
        ManuallyDrop::new(self).set
    }

    /// The memory that the folios were allocated from.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// Where the folios lie.
    pub fn set(&self) -> BlockSet {
        self.set
    }

    /// The bytes of each run of adjacent folios, lowest first.
    pub fn chunks_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        // SAFETY: the handle owns these pages and is borrowed exclusively, and no two runs overlap.
        self.set.spans().map(|span| unsafe { &mut *self.memory.raw_bytes(span) })
    }
}

impl Drop for FolioSet {
    fn drop(&mut self) {
        for span in self.set.spans() {
            // SAFETY: this handle is the only owner, and nothing borrows from it any more.
            unsafe { self.memory.free(span) };
        }
    }
}

impl fmt::Debug for FolioSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.set.fmt(f)
    }
}
