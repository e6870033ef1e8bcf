//! Allocating and freeing the pages of programs.
//!
//! A hop or a crash can come at any time, so each page is preserved as soon as it is allocated. And
//! programs must not use up all memory: the kernel needs some to load a successor, and a program
//! needs some when its stack grows, because a page fault cannot return an error.

use alloc::vec::Vec;
use core::sync::atomic::{Ordering, compiler_fence};

use baton_kho::Outgoing;
use baton_mem::{AllocError, Block, FolioSet, Frame, Layout, Memory, Order, PAGE_SIZE, Pool};

use crate::format::STACK;

/// How many free pages programs have to leave for the kernel, on top of as many as scratch has. A
/// load may have to move that many out of scratch.
const SPARED_PAGES: u64 = 1024;
/// The size of the [`Reserve`]: one whole stack, with its page tables and its share of the radix
/// tree.
const RESERVE_PAGES: u64 = (STACK.end - STACK.start) / PAGE_SIZE + 32;

/// Memory that files and mappings cannot have, so that a stack can grow however full the rest is.
/// It is not handed over: a successor finds it free, and allocates a reserve of its own.
#[derive(Default)]
pub struct Reserve(Vec<FolioSet>);

impl Reserve {
    /// Fills the reserve up, as far as that leaves the kernel some room.
    pub fn top_up(&mut self, memory: &'static Memory) {
        let usage = memory.usage(None);
        let spare = (usage.free - usage.scratch_free).saturating_sub(SPARED_PAGES / 4);
        self.hold(memory, spare.min(RESERVE_PAGES.saturating_sub(self.pages())));
    }

    fn pages(&self) -> u64 {
        self.0.iter().map(|folios| folios.set().pages()).sum()
    }

    /// Adds up to this many `pages` to the reserve.
    fn hold(&mut self, memory: &'static Memory, mut pages: u64) {
        while self.0.try_reserve(1).is_ok()
            && let Ok(folios) = memory.alloc_set(pages, Layout::Dense, Pool::Unmovable, None)
        {
            pages -= folios.set().pages();
            self.0.push(folios);
        }
    }

    /// Allocates a page from the reserve. Preserving the page may take more pages for the radix
    /// tree, so this frees the whole reserve, allocates as usual, and takes back what is left.
    fn alloc(&mut self, outgoing: &mut Outgoing) -> Result<u64, AllocError> {
        let memory = outgoing.memory();
        let held = Some(self.pages()).filter(|pages| *pages > 0).ok_or(AllocError::OutOfMemory)?;
        self.0.clear();
        let free = memory.free_pages();
        let outcome = new_page(outgoing);
        self.hold(memory, held.saturating_sub(free.saturating_sub(memory.free_pages())));
        outcome
    }
}

/// Allocates and frees the pages of one program, and counts them.
pub struct PageSource<'a> {
    pub outgoing: &'a mut Outgoing,
    reserve: &'a mut Reserve,
    /// How many pages the program has.
    pub pages: u64,
    /// How many more pages the program may have. Most traps take none, so this is computed on first
    /// use.
    allowance: Option<u64>,
    /// Whether the next pages may come from the reserve.
    pub may_use_reserve: bool,
}

impl<'a> PageSource<'a> {
    pub fn new(outgoing: &'a mut Outgoing, reserve: &'a mut Reserve, pages: u64) -> Self {
        Self { outgoing, reserve, pages, allowance: None, may_use_reserve: false }
    }

    pub fn memory(&self) -> &'static Memory {
        self.outgoing.memory()
    }

    /// How many more pages the program may have, not counting the reserve.
    pub fn allowance(&mut self) -> u64 {
        *self.allowance.get_or_insert_with(|| {
            let usage = self.outgoing.memory().usage(None);
            usage.free.saturating_sub(usage.scratch + SPARED_PAGES)
        })
    }

    /// Allocates and preserves a page of zeros, and returns its physical address.
    pub fn alloc(&mut self) -> Result<u64, AllocError> {
        let addr = match self.allowance().checked_sub(1) {
            Some(left) => {
                self.allowance = Some(left);
                new_page(self.outgoing)?
            }
            None if self.may_use_reserve => self.reserve.alloc(self.outgoing)?,
            None => return Err(AllocError::OutOfMemory),
        };
        self.pages = self.pages.saturating_add(1);
        Ok(addr)
    }

    /// Unpreserves and frees the page at `addr`, unless that is 0.
    ///
    /// # Safety
    /// 1. The page is this program's, and no page table or other pointer leads to it any more.
    pub unsafe fn free(&mut self, addr: u64) {
        compiler_fence(Ordering::SeqCst);
        if let Some(frame) = Frame::at(addr).filter(|_| addr != 0) {
            // SAFETY: the caller vouches for the page.
            unsafe {
                self.outgoing.unpreserve_set(Block::around(frame, Order::PAGE).into());
                self.outgoing.memory().free(frame.span());
            }
            self.pages = self.pages.saturating_sub(1);
            self.allowance = None;
        }
    }
}

fn new_page(outgoing: &mut Outgoing) -> Result<u64, AllocError> {
    let page = outgoing.memory().alloc_zeroed(Order::PAGE)?;
    // SAFETY: the page is new, and only `PageSource::free` frees it, after unpreserving it.
    unsafe { outgoing.preserve_set(page.block().into()) }.map_err(|_| AllocError::OutOfMemory)?;
    Ok(page.into_raw().frame().addr())
}

/// Writes a word that makes a page part of a program, or takes it away. After a crash the next
/// kernel follows such words, which the compiler cannot know. The volatile write keeps it from
/// dropping or splitting the store, and the fences keep the stores around it on their own sides.
pub fn commit(word: &mut u64, value: u64) {
    compiler_fence(Ordering::SeqCst);
    // SAFETY: a mutable reference is valid for a write.
    unsafe { core::ptr::write_volatile(word, value) };
    compiler_fence(Ordering::SeqCst);
}
