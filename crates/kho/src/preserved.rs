//! Making it impossible to free what is preserved.
//!
//! If a preserved page were freed and used again, the successor would find the wrong data in it. So
//! preserving takes the page's handle away, and gives a [`Preserved`] handle that never frees.

use core::mem::ManuallyDrop;
use core::ops::{ControlFlow, Deref, DerefMut};
use core::sync::atomic::{AtomicU64, Ordering};

use baton_mem::{BlockSet, Folio, FolioSet, Memory, Pages, Ram};

use crate::error::Error;

/// A function that is shown sets of blocks, and that breaks with an error to stop.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(BlockSet) -> ControlFlow<Error>;

/// An owner of memory that stays where it is, and so can be preserved.
///
/// Movable memory may lie in scratch, which the successor overwrites. So it can be preserved only after
/// `pin` has copied it out of scratch and made it unmovable:
///
/// ```compile_fail,E0277
/// # let machine = baton_sim::Machine::new(64 << 20);
/// # let memory = machine.cold_boot();
/// # let mut outgoing = baton_kho::Outgoing::new(memory).unwrap();
/// let movable = memory.alloc_movable(baton_mem::Order::PAGE).unwrap();
/// outgoing.preserve(movable);
/// ```
/// ```
/// # let machine = baton_sim::Machine::new(64 << 20);
/// # let memory = machine.cold_boot();
/// # let mut outgoing = baton_kho::Outgoing::new(memory).unwrap();
/// let movable = memory.alloc_movable(baton_mem::Order::PAGE).unwrap();
/// outgoing.preserve(movable.pin().unwrap()).unwrap();
/// ```
pub trait Preservable: Blocks {}

impl<T: Blocks> Preservable for T {}

/// What the handover needs to know of an owner of memory. Other crates cannot name this trait, so
/// they cannot make up a [`Preservable`] type that owns nothing.
pub trait Blocks {
    /// The allocator that its blocks have come from.
    fn home(&self) -> &'static Memory;

    /// Visits its blocks as the radix tree is to record them, always in the same order. A range of
    /// pages is cut into aligned blocks, none of which crosses from one NUMA node of `ram` to another.
    fn for_each_set(&self, ram: &Ram, visit: Visit<'_>) -> ControlFlow<Error>;
}

impl Blocks for Folio {
    fn home(&self) -> &'static Memory {
        self.memory()
    }

    fn for_each_set(&self, _: &Ram, visit: Visit<'_>) -> ControlFlow<Error> {
        visit(self.block().into())
    }
}

impl Blocks for FolioSet {
    fn home(&self) -> &'static Memory {
        self.memory()
    }

    fn for_each_set(&self, _: &Ram, visit: Visit<'_>) -> ControlFlow<Error> {
        visit(self.set())
    }
}

impl Blocks for Pages {
    fn home(&self) -> &'static Memory {
        self.memory()
    }

    fn for_each_set(&self, ram: &Ram, visit: Visit<'_>) -> ControlFlow<Error> {
        ram.blocks(self.span()).try_for_each(|block| visit(block.into()))
    }
}

/// Memory that the next kernel will get. It can still be read and written.
///
/// Nothing frees it: dropping this handle leaves it preserved, and the plain handle is gone until
/// [`Outgoing::unpreserve`](crate::Outgoing::unpreserve) gives it back.
///
/// ```compile_fail,E0382
/// # let machine = baton_sim::Machine::new(64 << 20);
/// # let memory = machine.cold_boot();
/// # let mut outgoing = baton_kho::Outgoing::new(memory).unwrap();
/// let folio = memory.alloc_folio(baton_mem::Order::PAGE).unwrap();
/// let preserved = outgoing.preserve(folio).unwrap();
/// drop(folio);
/// ```
///
/// Nor can it be unpreserved twice:
///
/// ```compile_fail,E0382
/// # let machine = baton_sim::Machine::new(64 << 20);
/// # let mut outgoing = baton_kho::Outgoing::new(machine.cold_boot()).unwrap();
/// let preserved = outgoing.alloc_preserve(4096).unwrap();
/// outgoing.unpreserve(preserved);
/// outgoing.unpreserve(preserved);
/// ```
#[derive(Debug)]
pub struct Preserved<T> {
    pub(crate) value: ManuallyDrop<T>,
    pub(crate) owner: OutgoingId,
}

/// A number that is unique to one [`Outgoing`](crate::Outgoing). A handle carries it, so that it
/// cannot be unpreserved in a handover that has not preserved it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutgoingId(u64);

impl OutgoingId {
    pub(crate) fn unused() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

impl<T> Preserved<T> {
    /// The plain handle, to ask where the memory is.
    pub fn get(&self) -> &T {
        &self.value
    }
}

impl<T: Deref<Target = [u8]>> Deref for Preserved<T> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.value
    }
}

impl<T: DerefMut<Target = [u8]>> DerefMut for Preserved<T> {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.value
    }
}
