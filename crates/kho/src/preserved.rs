//! Preservation as a type.

use core::mem::ManuallyDrop;
use core::ops::{ControlFlow, Deref, DerefMut};
use core::sync::atomic::{AtomicU64, Ordering};

use baton_mem::{BlockSet, Folio, FolioSet, Memory, Pages, Ram, VmArea};

use crate::error::Error;
use crate::incoming::Incoming;

/// What [`Blocks::for_each_set`] calls.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(BlockSet) -> ControlFlow<Error>;

/// An owner of memory that stays where it is.
///
/// Movable memory is not, and has to be pinned first:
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

/// Other crates cannot name this, so only real owners of memory are [`Preservable`].
pub trait Blocks {
    /// The memory that its blocks belong to.
    fn home(&self) -> &'static Memory;

    /// Visits its blocks as the tree is to record them, always in the same order.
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

impl Blocks for VmArea {
    fn home(&self) -> &'static Memory {
        self.memory()
    }

    fn for_each_set(&self, ram: &Ram, visit: Visit<'_>) -> ControlFlow<Error> {
        let mut blocks = self.blocks().iter().flat_map(|block| ram.blocks(block.span()));
        blocks.try_for_each(|block| visit(block.into()))
    }
}

impl Blocks for Incoming {
    fn home(&self) -> &'static Memory {
        self.memory()
    }

    fn for_each_set(&self, _: &Ram, visit: Visit<'_>) -> ControlFlow<Error> {
        self.walk_relayable(visit)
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

/// Tells one [`Outgoing`](crate::Outgoing) from every other that the program has ever had.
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
