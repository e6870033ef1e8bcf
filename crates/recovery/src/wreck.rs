//! Making an incoming handover and a store out of what a kernel that was serving has left.

use alloc::vec::Vec;
use core::ops::ControlFlow;

use baton_kho::salvage::{Loan, Remains};
use baton_kho::{Claims, Error, Handover, Incoming, Validated, Violation};
use baton_mem::{BlockSet, FolioSet, Frame, Memory, PageAllocator, PhysMemory, Ram, Span, SpanSet};
use baton_store::{Journal, Store};

/// What a crash has left, checked, and with its pages taken out of a new allocator.
pub struct Wreck {
    validated: Validated,
    /// The blobs that described the files to a successor that was loaded. The journal is newer.
    stale_blobs: Vec<Frame>,
    /// Whether the tree lists some of the files page by page.
    is_lent: bool,
    /// Where the blobs of the other outgoing subtrees are.
    own_blobs: Vec<u64>,
}

/// A wreck that has been put to use.
pub struct Salvaged {
    /// All that was preserved or unclaimed, but for the files.
    pub incoming: Incoming,
    /// Keeps the wreck as it is.
    pub loan: Loan,
    /// The files.
    pub store: Store,
    /// For [`drop_nameless`].
    pub own_blobs: Vec<u64>,
}

/// Claims by a rule.
struct Rule<F>(F);

impl<F: FnMut(BlockSet) -> Result<bool, Error>> Claims for Rule<F> {
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error> {
        if set.is_empty() { Ok(true) } else { self.0(set) }
    }
}

impl Wreck {
    /// Checks the two `sides` of a ledger and the store in `journal`. It writes to none of them.
    /// Outgoing subtrees with the names `of_files` are given up.
    pub fn validate(
        memory: &dyn PhysMemory,
        ram: &Ram,
        allocator: &mut PageAllocator<'_>,
        handover: Handover,
        [mut outgoing, incoming]: [Remains; 2],
        journal: &Journal,
        of_files: &[&str],
    ) -> Result<Self, Violation> {
        let relayed = incoming.sound(memory, ram);
        outgoing.subtrees.retain(|subtree| !relayed.iter().any(|other| other.addr == subtree.addr));
        let stale =
            outgoing.subtrees.extract_if(.., |subtree| of_files.contains(&&subtree.name[..]));
        let stale_blobs = stale.filter_map(|subtree| Frame::at(subtree.addr)).collect();
        let own_blobs = outgoing.subtrees.iter().map(|subtree| subtree.addr).collect();
        let validated = Validated::salvage(memory, ram, allocator, handover, outgoing, incoming)?;
        // If the store was preserved, the tree has some or all of its blocks, and no others of its.
        let mut is_lent = false;
        let mut claims = Rule(|set: BlockSet| {
            if validated.listed(memory, set) == set {
                return Ok(true);
            }
            let is_free = |span: Span| allocator.free_pages_in(span) == span.pages();
            if set.spans().all(is_free) {
                return Ok(set.spans().all(|span| allocator.take_anywhere(span)));
            }
            is_lent = true;
            let unlisted =
                set.single_pages().map(|pages| pages.and(!validated.listed(memory, pages).mask()));
            Ok(unlisted.flat_map(BlockSet::spans).all(|span| allocator.take_anywhere(span)))
        });
        journal.claim(memory, &mut claims).map_err(violation)?;
        Ok(Self { validated, stale_blobs, is_lent, own_blobs })
    }

    /// The pages in and around the files of `journal`, for a kernel that has to leave them alone.
    pub fn footprint_of_files(
        memory: &dyn PhysMemory,
        within: &SpanSet,
        journal: &Journal,
    ) -> Option<SpanSet> {
        let mut found = SpanSet::default();
        let mut claims = Rule(|set: BlockSet| {
            for span in within.iter().filter_map(|span| span.overlap(set.hull())) {
                found.add(span);
            }
            Ok(true)
        });
        journal.claim(memory, &mut claims).ok().map(|()| found)
    }

    /// Takes charge of it. Only a write to the store that was cut short is completed in place.
    /// After a failure no page of the wreck is ever freed.
    ///
    /// # Safety
    /// 1. The terms of [`Incoming::new`] hold for the validation of this wreck.
    /// 2. `journal` is the one that was validated, and has not changed.
    pub unsafe fn salvage(
        self,
        memory: &'static Memory,
        journal: &mut Journal,
    ) -> Result<Salvaged, Violation> {
        // SAFETY: the caller's promises are passed on.
        let borrowed = unsafe { Incoming::borrow(memory, self.validated) };
        let no_memory = Violation::Structure("there is no memory to take over in");
        let (mut incoming, loan) = borrowed.map_err(|_| no_memory)?;
        for frame in self.stale_blobs {
            // It is not there if the crash came just before or after.
            let _ = incoming.restore_free(frame);
        }
        let listed = |set: BlockSet| {
            set.and(loan.listed(set).iter().fold(0, |mask, part| mask | part.mask()))
        };
        let mut claims = Rule(|set: BlockSet| match listed(set) {
            all if all == set => incoming.claim(set),
            _ if self.is_lent => set
                .single_pages()
                .try_fold(true, |all, pages| Ok(all && incoming.claim(listed(pages))?)),
            _ => Ok(true),
        });
        // SAFETY: nothing writes to the leaves meanwhile. Afterwards each block of the store has
        // been taken once, from the allocator or else from the tree.
        let store = unsafe {
            journal
                .claim(&memory.view(), &mut claims)
                .and_then(|()| Store::recover(memory, journal))
        };
        match store {
            Ok(store) => Ok(Salvaged { incoming, loan, store, own_blobs: self.own_blobs }),
            Err(error) => {
                core::mem::forget(loan);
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

/// Frees what the kernel that crashed was in the middle of preserving, and had not yet named.
///
/// Call it when the kernel's own participants have been restored. If any of `own_blobs` is still
/// unclaimed, any block may belong to that, and none is freed.
pub fn drop_nameless(incoming: &mut Incoming, loan: &Loan, own_blobs: &[u64]) {
    if incoming.subtrees().any(|subtree| own_blobs.contains(&subtree.addr)) {
        return;
    }
    let first_nameless = |set: BlockSet| match set.and(!loan.listed(set)[1].mask()) {
        nameless if nameless.is_empty() => ControlFlow::Continue(()),
        nameless => ControlFlow::Break(nameless),
    };
    while let ControlFlow::Break(set) = incoming.walk_unclaimed(first_nameless)
        && incoming.claim(set) == Ok(true)
    {
        // SAFETY: it has just been claimed.
        drop(unsafe { FolioSet::from_raw(incoming.memory(), set) });
    }
}
