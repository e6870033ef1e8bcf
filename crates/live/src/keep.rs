//! Keeping values, buffers and frames under names.
//!
//! Two things have to be recorded for data to survive a kexec. Its pages have to be marked as
//! preserved, so that the successor does not reuse them. And the catalog needs an entry, so that
//! the successor can find the pages by name. Each call here updates both, and then *seals* the
//! handover, which means that it renews the handover's checksums. So a kexec has nothing left to
//! save.

use core::slice;

use baton_abi::Checksum;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::area::{PAGE, whole_pages};
use crate::catalog::{Entry, kind};
use crate::error::Error;
use crate::live::Live;
use crate::map;

/// A name, and the version of the data that is kept under it. A plain `"name"` has version 0.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    name: &'static str,
    version: u32,
}

/// Makes a key with a version. Raise the version whenever the layout or the meaning of the data
/// changes, so that no kernel misreads what another has written.
pub const fn versioned(name: &'static str, version: u32) -> Key {
    Key { name, version }
}

impl From<&'static str> for Key {
    fn from(name: &'static str) -> Self {
        versioned(name, 0)
    }
}

impl Live {
    /// Returns the value that is kept under `key`. If there is none yet, `first` makes it.
    ///
    /// The value already lies where the successor will find it, so the kernel can write to it until
    /// the kexec. Keep no pointer in it, since the successor has other page tables.
    pub fn keep<T: FromBytes + IntoBytes>(
        &mut self,
        key: impl Into<Key>,
        first: impl FnOnce() -> T,
    ) -> Result<&'static mut T, Error> {
        const { assert!(align_of::<T>() <= PAGE as usize, "a value is aligned to a page at most") };
        let key = key.into();
        let is_new = self.slot_of(key.name).is_none();
        let value = self.claim(key, size_of::<T>() as u64)?.cast::<T>();
        if is_new {
            // SAFETY: the memory has the size and the alignment of a `T`, and no other user.
            unsafe { value.write(first()) };
        }
        // SAFETY: `claim` gives this memory out only once, and any bytes are a valid `T`.
        Ok(unsafe { &mut *value })
    }

    /// Returns the `len` bytes that are kept under `key`. A new buffer is full of zeros. The buffer
    /// starts at a page boundary, and is contiguous in physical memory too.
    pub fn keep_buffer(
        &mut self,
        key: impl Into<Key>,
        len: usize,
    ) -> Result<&'static mut [u8], Error> {
        let start = self.claim(key.into(), len as u64)?;
        // SAFETY: the memory has `len` bytes, and `claim` gives it out only once.
        Ok(unsafe { slice::from_raw_parts_mut(start, len) })
    }

    /// Keeps `value` under `key`, in place of whatever is kept under that name. A reference to the
    /// old data stays valid until the kexec. After an error, the old data is still kept.
    pub fn replace<T: FromBytes + IntoBytes>(
        &mut self,
        key: impl Into<Key>,
        value: T,
    ) -> Result<&'static mut T, Error> {
        let key = key.into();
        self.check_spare(key, size_of::<T>() as u64)?;
        self.forget(key.name);
        self.keep(key, || value)
    }

    /// Keeps a new buffer of `len` zeros under `key`, in the way that [`Self::replace`] keeps a
    /// value.
    pub fn replace_buffer(
        &mut self,
        key: impl Into<Key>,
        len: usize,
    ) -> Result<&'static mut [u8], Error> {
        let key = key.into();
        self.check_spare(key, len as u64)?;
        self.forget(key.name);
        self.keep_buffer(key, len)
    }

    /// Returns the address of the `size` bytes that are kept under `key`, and takes them from the
    /// spare area if the name is new. It never returns the same memory twice.
    fn claim(&mut self, key: Key, size: u64) -> Result<*mut u8, Error> {
        let slot = match self.find(key, kind::BYTES)? {
            Some(slot) if self.is_claimed[slot] => return Err(Error::AskedTwice(key.name)),
            Some(slot) if self.entry(slot).size != size => return Err(self.changed(key, slot)),
            Some(slot) => slot,
            None => {
                let slot = self.unused_slot(key)?;
                self.check_spare(key, size)?;
                let addr = self.spare.take(size.max(1)).addr;
                self.record(slot, Entry { addr, size, ..key.entry(kind::BYTES) });
                slot
            }
        };
        self.is_claimed[slot] = true;
        Ok(self.machine.pointer(self.entry(slot).addr))
    }

    /// Keeps frames of 4 KiB from the kernel's own allocator, given by their physical addresses.
    /// They replace any frames that are kept under `key`, and will not be `Usable` for the
    /// successor.
    ///
    /// No frame may lie in the first MiB. The list is built in the spare area, which needs 8 bytes
    /// of room for each frame.
    pub fn keep_frames(
        &mut self,
        key: impl Into<Key>,
        frames: impl IntoIterator<Item = u64>,
    ) -> Result<(), Error> {
        let key = key.into();
        let found = self.find(key, kind::FRAMES)?;
        let slot = found.map_or_else(|| self.unused_slot(key), Ok)?;
        let old = self.entry(slot);
        // The old frames are taken out first, because the new list may name them again. If the new
        // list is refused, they are put back.
        self.erase(slot);
        let outcome = self.write_list(key, frames.into_iter(), found.map(|_| old));
        self.record(slot, outcome.unwrap_or(old));
        self.is_claimed[slot] |= outcome.is_ok();
        outcome.map(drop)
    }

    /// Checks `frames`, stores their list, and returns an entry for it. The list overwrites the
    /// `old` one if it fits there, and otherwise gets new pages from the spare area.
    fn write_list(
        &mut self,
        key: Key,
        mut frames: impl Iterator<Item = u64>,
        old: Option<Entry>,
    ) -> Result<Entry, Error> {
        // The length is not known in advance, so the list is first collected at the start of the
        // spare area. Meanwhile its frames are marked as preserved, to catch one that is named
        // twice.
        let (list, mut count) = (self.spare.reborrow().into_words(), 0);
        let mut preserved = self.outgoing.preserved();
        let outcome = frames.try_for_each(|addr| {
            let refuse = |cause| Err(Error::BadFrame { addr, cause });
            if !addr.is_multiple_of(PAGE) {
                return refuse("its address is not a multiple of 4096");
            } else if !self.keepable.has(addr) {
                return refuse("it is not Usable memory above the first MiB");
            } else if preserved.has(addr) {
                return refuse("it is kept already");
            }
            let left = size_of_val(list) as u64;
            let full = Error::SpareFull { name: key.name, needed: left + PAGE, left };
            *list.get_mut(count).ok_or(full)? = addr;
            preserved.add(addr..addr + PAGE);
            count += 1;
            Ok(())
        });
        for addr in &list[..count] {
            preserved.remove(*addr..addr + PAGE);
        }
        outcome?;

        let (checksum, size) = (Checksum::of(list[..count].as_bytes()), 8 * count as u64);
        let from = self.spare.addr;
        let addr = match old.filter(|old| size <= whole_pages(old.size.max(1))) {
            Some(old) => old.addr,
            None => {
                self.check_spare(key, size)?;
                self.spare.split_off(size.max(1)).addr
            }
        };
        // SAFETY: both places hold `size` bytes, and no reference to either is in use. `copy_from`
        // allows them to overlap.
        unsafe { self.machine.pointer(addr).copy_from(self.machine.pointer(from), size as usize) };
        Ok(Entry { addr, size, checksum, ..key.entry(kind::FRAMES) })
    }

    /// Returns the frames that are kept under `key`, in the order in which they were given. If the
    /// name is not kept, the list is empty.
    pub fn frames(&mut self, key: impl Into<Key>) -> Result<&[u64], Error> {
        let Some(slot) = self.find(key.into(), kind::FRAMES)? else { return Ok(&[]) };
        self.is_claimed[slot] = true;
        // SAFETY: the entry is in the catalog, so its pages are RAM. Only `keep_frames` writes to
        // them, and it cannot be called while `self` is borrowed.
        Ok(unsafe { self.list(self.entry(slot)) })
    }

    /// The names of all that is kept, whether or not this kernel has asked for it.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let entries = self.outgoing.catalog.entries.iter().filter(|it| it.kind != kind::UNUSED);
        entries.filter_map(|entry| str::from_utf8(entry.name()).ok())
    }

    /// Stops keeping `name`, and returns whether it was kept. Its memory can still be used until
    /// the kexec, and is `Usable` for the successor.
    pub fn forget(&mut self, name: &str) -> bool {
        let Some(slot) = self.slot_of(name) else { return false };
        self.erase(slot);
        self.is_claimed[slot] = false;
        self.outgoing.seal();
        true
    }

    /// Forgets each name that this kernel has not asked for so far.
    pub fn forget_the_rest(&mut self) {
        for slot in 0..self.is_claimed.len() {
            if !self.is_claimed[slot] {
                self.erase(slot);
            }
        }
        self.outgoing.seal();
    }

    /// Checks an entry of the predecessor's catalog, and enters it in this kernel's handover.
    pub(crate) fn adopt(&mut self, slot: usize, entry: Entry) -> Result<(), Error> {
        if entry.kind == kind::UNUSED {
            return Ok(());
        }
        let map = self.machine.map;
        if !map::is_reserved(map, &entry.pages()) {
            return Err(Error::DamagedHandover("something kept lies in memory that is not"));
        }
        // SAFETY: the pages are RAM that the kernel does not use, and nothing writes to them.
        let frames = unsafe { self.list(entry) };
        if entry.kind == kind::FRAMES && Checksum::of(frames.as_bytes()) != entry.checksum {
            return Err(Error::DamagedHandover("a list of frames has the wrong checksum"));
        }
        let mut preserved = self.outgoing.preserved();
        let pages = frames.iter().map(|addr| *addr..addr.saturating_add(PAGE));
        for range in pages.chain([entry.pages()]) {
            if !map::is_reserved(map, &range) || preserved.has_any(range.clone()) {
                return Err(Error::DamagedHandover("a page is kept twice, or not at all"));
            }
            preserved.add(range);
        }
        for addr in frames {
            self.keepable.add(*addr..addr + PAGE);
        }
        self.outgoing.catalog.entries[slot] = entry;
        Ok(())
    }

    /// The addresses that `entry` lists. An entry that is not of the kind `FRAMES` lists none.
    ///
    /// # Safety
    /// 1. The entry's pages are RAM, and nothing writes to them during `'a`.
    unsafe fn list<'a>(&self, entry: Entry) -> &'a [u64] {
        if entry.kind != kind::FRAMES {
            return &[];
        }
        let start = self.machine.pointer(entry.addr).cast();
        // SAFETY: the list starts at a page boundary, so it is aligned. The caller promises the
        // rest.
        unsafe { slice::from_raw_parts(start, entry.size as usize / 8) }
    }

    /// Puts `entry` into the catalog, marks its pages as preserved, and seals the handover.
    fn record(&mut self, slot: usize, entry: Entry) {
        if entry.kind != kind::UNUSED {
            self.outgoing.preserved().add(entry.pages());
            // SAFETY: this crate has written the list, or has checked it.
            for addr in unsafe { self.list(entry) } {
                self.outgoing.preserved().add(*addr..addr + PAGE);
            }
            self.outgoing.catalog.entries[slot] = entry;
        }
        self.outgoing.seal();
    }

    /// Undoes [`Self::record`], but leaves the sealing to the caller.
    fn erase(&mut self, slot: usize) {
        let entry = self.entry(slot);
        if entry.kind != kind::UNUSED {
            self.outgoing.preserved().remove(entry.pages());
            // SAFETY: the entry is in the catalog, so its pages are RAM, and the loop does not
            // write to them.
            for addr in unsafe { self.list(entry) } {
                self.outgoing.preserved().remove(*addr..addr + PAGE);
            }
            self.outgoing.catalog.entries[slot].zero();
        }
    }

    fn entry(&self, slot: usize) -> Entry {
        self.outgoing.catalog.entries[slot]
    }

    fn slot_of(&self, name: &str) -> Option<usize> {
        let mut entries = self.outgoing.catalog.entries.iter();
        entries.position(|entry| entry.kind != kind::UNUSED && entry.name() == name.as_bytes())
    }

    /// Finds the catalog's slot for `key`, or `None` if the name is not kept. It is an error if the
    /// name is kept with another version or another `kind`.
    fn find(&self, key: Key, kind: u32) -> Result<Option<usize>, Error> {
        if !(1..=32).contains(&key.name.len()) || key.name.contains('\0') {
            return Err(Error::BadName(key.name));
        }
        match self.slot_of(key.name) {
            Some(slot) if self.entry(slot).kind != kind => Err(Error::OtherKind(key.name)),
            Some(slot) if self.entry(slot).version != key.version => Err(self.changed(key, slot)),
            found => Ok(found),
        }
    }

    fn changed(&self, key: Key, slot: usize) -> Error {
        let Entry { version, size, .. } = self.entry(slot);
        Error::Changed { name: key.name, version, size }
    }

    fn unused_slot(&self, key: Key) -> Result<usize, Error> {
        let mut entries = self.outgoing.catalog.entries.iter();
        entries.position(|entry| entry.kind == kind::UNUSED).ok_or(Error::TooManyNames(key.name))
    }

    fn check_spare(&self, key: Key, size: u64) -> Result<(), Error> {
        let (needed, left) = (whole_pages(size.max(1)), self.spare.size());
        if needed > left { Err(Error::SpareFull { name: key.name, needed, left }) } else { Ok(()) }
    }
}

impl Key {
    /// Makes a catalog entry with this name and version, and with no content yet.
    fn entry(self, kind: u32) -> Entry {
        let mut entry = Entry { kind, version: self.version, ..Entry::new_zeroed() };
        entry.name[..self.name.len()].copy_from_slice(self.name.as_bytes());
        entry
    }
}
