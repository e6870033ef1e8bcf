//! Saving the data of a kernel that has crashed while it was serving.
//!
//! Such a kernel has left no handover. But the ledger points to its two radix trees, and
//! `baton_kho` makes a handover of those, which covers most of the data. The files are the
//! exception. They are preserved only while a successor is loaded, so the trees may list all, some
//! or none of their blocks, and some may even lie in scratch. The store's journal says which blocks
//! the files really have.
//!
//! [`Salvage::check`] takes those blocks out of the new allocator, before anything is allocated.
//! [`Salvage::take_store`] makes a store of them once the allocator runs.

use alloc::vec::Vec;
use core::ops::ControlFlow;

use baton_kho::salvage::{HandoverNotes, Original};
use baton_kho::{Claims, Error, Incoming, Validated, Violation};
use baton_mem::{
    Block, BlockSet, FolioSet, Frame, Memory, Order, PageAllocator, PhysMemory, Ram, SpanSet,
};
use baton_store::{Journal, Store};

/// The result of checking the data of a kernel that has crashed.
pub struct Salvage {
    /// The blobs that described the files to a loaded successor. They are freed, because the
    /// journal is more recent.
    stale_blobs: Vec<Frame>,
    /// Whether a tree lists any blocks of the store, as it does while a successor is loaded.
    has_listed: bool,
    /// Whether a tree lists some of the files page by page, as it does for a hop to Linux.
    has_single_pages: bool,
    /// The addresses of the blobs of the other outgoing subtrees. [`drop_nameless`] needs them.
    pub own_blobs: Vec<u64>,
}

/// Lets a closure decide each claim.
struct ClaimWith<F>(F);

impl<F: FnMut(BlockSet) -> bool> Claims for ClaimWith<F> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        Ok(set.is_empty() || self.0(set))
    }
}

impl Salvage {
    /// Completes the handover `validated`, which is from [`baton_kho::Arrival::after_crash`], with
    /// the ledger's notes on the outgoing and the incoming handover. Then checks the store in
    /// `journal`, and takes the store's blocks out of `allocator` unless a tree lists them. None of
    /// the data is written to. Outgoing subtrees with a name in `of_files` are given up.
    pub fn check(
        memory: &dyn PhysMemory,
        ram: &Ram,
        allocator: &mut PageAllocator<'_>,
        validated: &mut Validated,
        [mut outgoing, incoming]: [HandoverNotes; 2],
        journal: &Journal,
        of_files: &[&str],
    ) -> Result<Self, Violation> {
        // A subtree that was being relayed is in both lists, and counts as one that came in.
        let relayed = incoming.sound(memory, ram);
        outgoing.subtrees.retain(|subtree| !relayed.iter().any(|other| other.addr == subtree.addr));
        let stale =
            outgoing.subtrees.extract_if(.., |subtree| of_files.contains(&&subtree.name[..]));
        let stale_blobs = stale.filter_map(|subtree| Frame::at(subtree.addr)).collect();
        let own_blobs = outgoing.subtrees.iter().map(|subtree| subtree.addr).collect();
        validated.add_notes(memory, ram, allocator, &outgoing, &incoming)?;

        let (mut has_listed, mut has_single_pages) = (false, false);
        let mut claims = ClaimWith(|set: BlockSet| {
            let listed = validated.listed(memory, set);
            has_listed |= !listed.is_empty();
            let set = set.and(!listed.mask());
            if set.spans().all(|span| allocator.free_pages_in(span) == span.pages()) {
                return set.spans().all(|span| allocator.take_anywhere(span));
            }
            has_single_pages = true;
            let unlisted =
                set.single_pages().map(|pages| pages.and(!validated.listed(memory, pages).mask()));
            unlisted.flat_map(BlockSet::spans).all(|span| allocator.take_anywhere(span))
        });
        journal.claim(memory, &mut claims).map_err(violation)?;
        Ok(Self { stale_blobs, has_listed, has_single_pages, own_blobs })
    }

    /// The part of `within` that holds files of `journal`, or lies between their blocks. A kernel
    /// in rescue mode leaves that part alone. Returns `None` if the store is too damaged to tell.
    pub fn footprint_of_files(
        memory: &dyn PhysMemory,
        within: &SpanSet,
        journal: &Journal,
    ) -> Option<SpanSet> {
        let mut found = SpanSet::default();
        let mut claims = ClaimWith(|set: BlockSet| {
            for part in within.iter().filter_map(|span| span.overlap(set.hull())) {
                // The list has to stay short, since rescue mode has only the fixed heap so far.
                if found.iter().nth(256).is_some() {
                    found.add(part);
                    continue;
                }
                for span in set.spans().filter_map(|span| span.overlap(part)) {
                    found.add(span);
                }
            }
            true
        });
        journal.claim(memory, &mut claims).ok().map(|()| found)
    }

    /// Takes the files out of `validated`, and returns them with the handover as the crash left it.
    /// The only write to the data completes a change to the store that was cut short. After a
    /// failure no page of the data is ever freed.
    ///
    /// # Safety
    /// 1. The terms of [`Incoming::new`] hold.
    /// 2. `validated` and `journal` are those that were checked, and have not changed since.
    pub unsafe fn take_store(
        &self,
        memory: &'static Memory,
        validated: &mut Validated,
        journal: &mut Journal,
    ) -> Result<(Store, Original), Violation> {
        // SAFETY: the caller's promises are passed on.
        let original = unsafe { validated.keep_original(memory) };
        let original =
            original.or(Err(Violation::Structure("there is no memory to take over in")))?;
        // SAFETY: the original has just been kept.
        let mut claim = |set: BlockSet| unsafe { validated.claim(memory, set) };
        for &frame in &self.stale_blobs {
            // The tree does not list the page if the crash came in the middle of adding or removing
            // the subtree.
            if claim(Block::around(frame, Order::PAGE).into()) {
                // SAFETY: the memory has just been claimed, so it has no other owner.
                unsafe { memory.free(frame.span()) };
            }
        }
        let listed = |set: BlockSet| {
            set.and(original.listed(set).iter().fold(0, |mask, part| mask | part.mask()))
        };
        let mut claims = ClaimWith(|set: BlockSet| {
            let (whole, rest) = (listed(set), set.and(!listed(set).mask()));
            claim(whole)
                && (!self.has_single_pages || rest.single_pages().all(|pages| claim(listed(pages))))
        });
        let is_in_tree = self.has_listed || self.has_single_pages;
        // SAFETY: nothing writes to the leaves meanwhile. Afterwards each block of the store has
        // been taken once, from the allocator or else from the tree.
        let store = unsafe {
            let claimed =
                if is_in_tree { journal.claim(&memory.view(), &mut claims) } else { Ok(()) };
            claimed.and_then(|()| Store::recover(memory, journal))
        };
        match store {
            Ok(store) => Ok((store, original)),
            Err(error) => {
                core::mem::forget(original);
                Err(violation(error))
            }
        }
    }
}

fn violation(error: Error) -> Violation {
    match error {
        Error::Malformed(violation) => violation,
        _ => Violation::Structure("the store cannot be read"),
    }
}

/// Frees the blocks that the kernel had preserved when it crashed, and that no subtree leads to.
///
/// Call it when the participants have restored their data. If any of `own_blobs` is still unclaimed
/// then, any block may belong to that subtree, and none is freed.
pub fn drop_nameless(incoming: &mut Incoming, original: &Original, own_blobs: &[u64]) {
    if incoming.subtrees().any(|subtree| own_blobs.contains(&subtree.addr)) {
        return;
    }
    // The second tree lists what the crashed kernel had itself been handed. Those blocks may still
    // be relayed, so they stay.
    let first_nameless = |set: BlockSet| match set.and(!original.listed(set)[1].mask()) {
        nameless if nameless.is_empty() => ControlFlow::Continue(()),
        nameless => ControlFlow::Break(nameless),
    };
    while let ControlFlow::Break(set) = incoming.walk_unclaimed(first_nameless)
        && incoming.claim(set) == Ok(true)
    {
        // SAFETY: the memory has just been claimed, so it has no other owner.
        drop(unsafe { FolioSet::from_raw(incoming.memory(), set) });
    }
}
