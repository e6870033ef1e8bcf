//! Finding the store after a crash. A reader who is here for KHO alone can skip this.
//!
//! A change overwrites at most two leaves and the header. A store that keeps a journal writes
//! those there first, and commits with one word. So at every instruction the journal, laid over
//! memory, describes the store either before or after the change.

use core::hint::black_box;

use baton_kho::{Claims, Error};
use baton_mem::{Memory, PAGE_SIZE, PhysMemory};
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, IntoBytes};

use crate::format::{Header, Leaf, MAX_NAME, Overwrite};

/// Where a store can be found at any time. All zeros is a journal that has no store yet.
#[derive(FromBytes)]
#[repr(C)]
pub struct Journal {
    /// Not 0 while `next` and `leaves` count, and the leaves in memory may be half written.
    is_pending: u64,
    header: Header,
    next: Header,
    /// The address of each leaf, or 0.
    targets: [U64; 2],
    leaves: [Leaf; 2],
    /// Between the two commits of a rename, the old name's records own nothing. These are how many
    /// bytes of `old_name` count, with `header` and with `next`.
    old_name_len: u8,
    next_old_name_len: u8,
    old_name: [u8; MAX_NAME],
}

impl Journal {
    /// Makes a change count, before its leaves are written.
    pub(crate) fn commit(&mut self, header: Header, leaves: Overwrite<'_>) {
        self.next = header;
        for ((target, copy), leaf) in self.targets.iter_mut().zip(&mut self.leaves).zip(leaves) {
            let (addr, bytes) = leaf.map_or((0, &[][..]), |(addr, leaf)| (addr, leaf.used_bytes()));
            *target = addr.into();
            copy.as_mut_bytes()[..bytes.len()].copy_from_slice(bytes);
        }
        self.set_pending(true);
    }

    /// Ends the change, once its leaves have been written.
    pub(crate) fn finish(&mut self) {
        (self.header, self.old_name_len) = (self.next, self.next_old_name_len);
        self.set_pending(false);
    }

    /// From the next commit on, the records of `name` own nothing. It may be empty.
    pub(crate) fn note_old_name(&mut self, name: &[u8]) {
        self.old_name[..name.len()].copy_from_slice(name);
        self.next_old_name_len = name.len() as u8;
    }

    /// The name that a rename has not removed yet. It may be empty.
    pub(crate) fn old_name(&self) -> &[u8] {
        &self.old_name[..usize::from(if self.is_pending == 0 {
            self.old_name_len
        } else {
            self.next_old_name_len
        })]
    }

    fn set_pending(&mut self, is_pending: bool) {
        // Only a later kernel reads all this, so the compiler has to be kept from reordering it.
        black_box(&mut *self).is_pending = is_pending.into();
        black_box(self);
    }

    pub(crate) fn header(&self) -> Result<Header, Error> {
        let header = if self.is_pending == 0 { &self.header } else { &self.next };
        Ok(Header::parse(header.as_bytes())?)
    }

    fn pending_leaf(&self, addr: u64) -> Option<&Leaf> {
        let found = self.targets.iter().position(|target| *target == addr && addr != 0);
        Some(&self.leaves[found.filter(|_| self.is_pending != 0)?])
    }

    /// Checks the whole index, and claims each of its blocks. It writes nothing.
    pub fn claim(&self, memory: &dyn PhysMemory, claims: &mut impl Claims) -> Result<(), Error> {
        self.header()?.claim_except(
            self.old_name(),
            &Overlay { journal: self, memory },
            claims,
            drop,
            drop,
        )
    }

    /// Completes the change that the crash has interrupted, if there was one.
    ///
    /// # Safety
    /// 1. [`Self::claim`] has succeeded on `memory`, and the caller owns what it has claimed.
    pub(crate) unsafe fn replay(&mut self, memory: &Memory) -> Result<Header, Error> {
        let header = self.header()?;
        let mut addr = header.first_leaf.get();
        while addr != 0 {
            // SAFETY: the chain has been checked, and the caller owns its leaves.
            let leaf = unsafe { &mut *memory.ptr(addr).cast::<Leaf>() };
            if let Some(new) = self.pending_leaf(addr) {
                leaf.clone_from(new);
            }
            addr = leaf.head.next.get();
        }
        (self.header, self.old_name_len) = (header, self.old_name().len() as u8);
        self.set_pending(false);
        Ok(header)
    }
}

/// Memory as it is once the pending change is complete.
struct Overlay<'a> {
    journal: &'a Journal,
    memory: &'a dyn PhysMemory,
}

impl PhysMemory for Overlay<'_> {
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]> {
        let bytes = self.memory.bytes(addr, len)?;
        Some(
            self.journal
                .pending_leaf(addr)
                .filter(|_| len == PAGE_SIZE)
                .map_or(bytes, Leaf::as_bytes),
        )
    }
}
