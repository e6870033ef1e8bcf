//! Finding the store after a crash.
//!
//! A kernel that crashes hands nothing over, and it may stop halfway through overwriting a leaf.
//! The kernel that takes over still has to find a whole index. So the store keeps a write-ahead
//! journal, at a place that both kernels know. A change overwrites at most two leaves and the
//! header, and goes through these steps:
//!
//! 1. The new header and the new content of those leaves are copied to the journal.
//! 2. One word, `is_pending`, is set. This commits the change.
//! 3. The leaves are overwritten where they lie, and so is the journal's own header.
//! 4. The word is cleared.
//!
//! After a crash with the word clear, the leaves in memory are whole. After a crash with the word
//! set, the copies in the journal take their place.
//!
//! The compiler does not know about the kernel that reads all this, and could drop or reorder the
//! writes. So each write to the journal is volatile, and each write of the word lies between two
//! fences. The fences also order the store's ordinary writes. The content of a file and any new
//! leaves are complete before the commit links them. A page that the change frees has left the
//! outgoing handover before the commit, and is not used again until after it.

use core::ptr;
use core::sync::atomic::{Ordering, fence};

use baton_kho::{Batch, Claims, Error};
use baton_mem::{Memory, PAGE_SIZE, PhysMemory};
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, IntoBytes};

use super::Overwrite;
use crate::format::{Header, LEAF, Leaf, MAX_NAME, Record};

/// The place where a later kernel can find a store, whenever the store's own kernel crashes.
///
/// A journal that is all zeros has no store yet. Its layout is shared between releases.
#[derive(FromBytes)]
#[repr(C)]
pub struct Journal {
    /// Not 0 while a change is committed but not finished. Then `next` is the valid header, and
    /// `leaves` take the place of the leaves at `targets`, which may be half written.
    is_pending: u64,
    /// The store's header while no change is pending.
    header: Header,
    next: Header,
    /// The address at which each of `leaves` belongs, or 0 if that one is not used.
    targets: [U64; 2],
    leaves: [Leaf; 2],
    /// How many bytes of `old_name` are valid together with `header`.
    old_name_len: u8,
    /// How many bytes of `old_name` are valid together with `next`.
    next_old_name_len: u8,
    /// Between the two commits of a rename, a file is listed under both names. This is the name
    /// whose records do not own their folios.
    old_name: [u8; MAX_NAME],
}

impl Journal {
    /// Records and commits a change. The caller then overwrites `leaves`, and calls
    /// [`Self::finish`].
    pub(crate) fn commit(&mut self, header: Header, leaves: Overwrite<'_>) {
        copy_volatile(self.next.as_mut_bytes(), header.as_bytes());
        for ((target, copy), leaf) in self.targets.iter_mut().zip(&mut self.leaves).zip(leaves) {
            let (addr, bytes) = leaf.map_or((0, &[][..]), |(addr, leaf)| (addr, leaf.as_bytes()));
            copy_volatile(target.as_mut_bytes(), &addr.to_le_bytes());
            copy_volatile(copy.as_mut_bytes(), bytes);
        }
        self.set_pending(true);
    }

    /// Ends the pending change, whose leaves have been overwritten.
    pub(crate) fn finish(&mut self) {
        copy_volatile(self.header.as_mut_bytes(), self.next.as_bytes());
        copy_volatile(self.old_name_len.as_mut_bytes(), &[self.next_old_name_len]);
        self.set_pending(false);
    }

    /// Notes that from the next commit on, the records of `name` do not own their folios. An empty
    /// `name` means that every record does.
    pub(crate) fn note_old_name(&mut self, name: &[u8]) {
        copy_volatile(&mut self.old_name, name);
        copy_volatile(self.next_old_name_len.as_mut_bytes(), &[name.len() as u8]);
    }

    /// The name that a rename has not removed yet. It is empty if no rename is half done.
    pub(crate) fn old_name(&self) -> &[u8] {
        let len = if self.is_pending == 0 { self.old_name_len } else { self.next_old_name_len };
        &self.old_name[..len.into()]
    }

    /// Writes the commit word after all earlier writes, and before all later ones.
    fn set_pending(&mut self, is_pending: bool) {
        fence(Ordering::SeqCst);
        // SAFETY: the pointer comes from a mutable reference.
        unsafe { ptr::write_volatile(&mut self.is_pending, is_pending.into()) };
        fence(Ordering::SeqCst);
    }

    /// The header as of the last commit, if it is sound.
    fn header(&self) -> Result<Header, Error> {
        let header = if self.is_pending == 0 { &self.header } else { &self.next };
        Ok(Header::parse(header.as_bytes())?)
    }

    /// The content that the pending change gives to the leaf at `addr`, if it changes that leaf.
    fn pending_leaf(&self, addr: u64) -> Option<&Leaf> {
        let found = self.targets.iter().position(|target| *target == addr && addr != 0);
        Some(&self.leaves[found.filter(|_| self.is_pending != 0)?])
    }

    /// Checks the whole index as of the last commit, and claims each of its blocks. It writes
    /// nothing, so a journal that is refused has done no harm.
    pub fn claim(&self, memory: &dyn PhysMemory, claims: &mut impl Claims) -> Result<(), Error> {
        let (mut batch, old_name) = (Batch::new(claims, "the content of a file"), self.old_name());
        let claim = |set, record: Option<Record<'_>>| {
            match record {
                None => batch.claim_now(LEAF, set)?,
                // The folios of a half-renamed file are claimed under its new name.
                Some(record) if record.name == old_name => {}
                Some(_) => batch.add(set)?,
            }
            Ok(true)
        };
        self.header()?.check(&Overlay { journal: self, memory }, claim, drop)?;
        batch.finish()
    }

    /// Completes the change that the crash has interrupted, if there was one. A second crash in the
    /// meantime does no harm, because the change stays pending until it is complete.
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
                copy_volatile(leaf.as_mut_bytes(), new.as_bytes());
            }
            addr = leaf.next();
        }
        if self.is_pending != 0 {
            self.finish();
        }
        Ok(header)
    }
}

/// Copies `from` to the start of `to`, with writes that the compiler can neither drop nor reorder.
fn copy_volatile(to: &mut [u8], from: &[u8]) {
    let (to_words, to_rest) = to[..from.len()].as_chunks_mut::<8>();
    let (words, rest) = from.as_chunks();
    for (to, word) in to_words.iter_mut().zip(words) {
        // SAFETY: the pointer comes from a mutable reference.
        unsafe { ptr::write_volatile(to, *word) };
    }
    for (to, byte) in to_rest.iter_mut().zip(rest) {
        // SAFETY: the pointer comes from a mutable reference.
        unsafe { ptr::write_volatile(to, *byte) };
    }
}

/// A view of memory as it will be once the pending change is complete.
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
