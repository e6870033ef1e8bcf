//! Owning handles. Each allocated page has one owner, and dropping the owner frees it.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};

use crate::{BlockSet, Folio, Memory, Span};

/// Contiguous pages, any number of them. They read and write as a slice of bytes.
pub struct Pages {
    pub(crate) memory: &'static Memory,
    pub(crate) span: Span,
}

impl Pages {
    /// Takes charge of `span`.
    ///
    /// # Safety
    /// 1. It is allocated RAM of `memory`.
    /// 2. Nothing else owns or borrows any of it.
    pub unsafe fn from_raw(memory: &'static Memory, span: Span) -> Self {
        Self { memory, span }
    }

    /// Lets go of the pages without freeing them.
    pub fn into_raw(self) -> Span {
        ManuallyDrop::new(self).span
    }

    /// The memory that it belongs to.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// Where they are.
    pub fn span(&self) -> Span {
        self.span
    }

    /// The first `pages` pages and the rest, each with an owner of its own.
    pub fn split_at(self, pages: u64) -> (Self, Self) {
        let memory = self.memory;
        let (front, back) = self.into_raw().split_at(pages);
        (Self { memory, span: front }, Self { memory, span: back })
    }

    /// Undoes [`Self::split_at`]. If `next` does not follow these pages, both come back.
    pub fn join(self, next: Self) -> Result<Self, (Self, Self)> {
        if self.span.end != next.span.start || !core::ptr::eq(self.memory, next.memory) {
            return Err((self, next));
        }
        Ok(Self { memory: self.memory, span: Span { end: next.into_raw().end, ..self.into_raw() } })
    }

    /// Each page with an owner of its own.
    pub fn into_singles(self) -> impl Iterator<Item = Folio> {
        let mut rest = Some(self);
        core::iter::from_fn(move || {
            let (page, others) = rest.take().filter(|rest| !rest.span.is_empty())?.split_at(1);
            rest = Some(others);
            Some(Folio(page))
        })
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
        // SAFETY: the only owner is going away.
        unsafe { self.memory.free(self.span) }
    }
}

impl fmt::Debug for Pages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.span.fmt(f)
    }
}

/// The folios of a [`BlockSet`], with one owner for all.
pub struct FolioSet {
    memory: &'static Memory,
    set: BlockSet,
}

impl FolioSet {
    /// Takes charge of `set`.
    ///
    /// # Safety
    /// 1. Its blocks are allocated RAM of `memory`.
    /// 2. Nothing else owns or borrows any of them.
    pub unsafe fn from_raw(memory: &'static Memory, set: BlockSet) -> Self {
        Self { memory, set }
    }

    /// Lets go of the blocks without freeing them.
    pub fn into_raw(self) -> BlockSet {
        ManuallyDrop::new(self).set
    }

    /// The memory that it belongs to.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// Where they are.
    pub fn set(&self) -> BlockSet {
        self.set
    }

    /// The bytes of each run of adjacent folios, lowest first.
    pub fn chunks_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        // SAFETY: the handle owns these pages and is borrowed exclusively; runs do not overlap.
        self.set.spans().map(|span| unsafe { &mut *self.memory.raw_bytes(span) })
    }
}

impl Drop for FolioSet {
    fn drop(&mut self) {
        for span in self.set.spans() {
            // SAFETY: the only owner is going away.
            unsafe { self.memory.free(span) };
        }
    }
}

impl fmt::Debug for FolioSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.set.fmt(f)
    }
}
