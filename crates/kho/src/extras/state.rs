//! Keeping a typed, versioned state from one kernel to the next.
//!
//! Most subsystems want the same of KHO: a small struct has to reach the next kernel, perhaps with
//! pages that it points to. That kernel may be an older or a newer build, so it has to look at a
//! version before it trusts the layout. A subsystem describes its struct by implementing [`State`],
//! and [`Kept`] does the preserving, the checking and the restoring.
//!
//! ```
//! use baton_kho::{Kept, Outgoing, State};
//! use zerocopy::{FromBytes, Immutable, IntoBytes};
//!
//! #[derive(FromBytes, IntoBytes, Immutable)]
//! #[repr(C)]
//! struct Counter {
//!     count: u64,
//! }
//!
//! impl State for Counter {
//!     const NAME: &str = "counter";
//!     const VERSION: u32 = 1;
//! }
//!
//! let machine = baton_sim::Machine::new(64 << 20);
//! let mut outgoing = Outgoing::new(machine.cold_boot())?;
//! Kept::new(Counter { count: 7 }).preserve(&mut outgoing)?;
//!
//! let (_memory, mut incoming) = machine.kexec(outgoing);
//! assert_eq!(Kept::<Counter>::restore(&mut incoming)?.get().count, 7);
//! # Ok::<(), baton_kho::Error>(())
//! ```

use alloc::string::ToString;
use alloc::vec::Vec;
use core::ops::ControlFlow;

use baton_mem::{BlockSet, Order, Pages, PhysMemory, Span};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::lookup::Unclaimed;
use crate::radix::RadixTree;
use crate::seal::blob_checksum;
use crate::{Claims, DryRun, Error, Incoming, Outgoing, OutgoingId, Published, Violation};

const BLOB: &str = "its blob";

/// A struct that is handed over as the blob of a subtree. It must hold no virtual address.
///
/// The blob is [`Self::MAGIC`], the version as a `u32`, and then the struct at its own alignment.
pub trait State: FromBytes + IntoBytes + Immutable + Sized + 'static {
    /// The name of the subtree.
    const NAME: &'static str;
    /// The version of the struct's layout. Each change to the layout needs a new one.
    const VERSION: u32;
    /// Bytes that come before the version, so that the blob can be recognised in a dump of memory.
    const MAGIC: &'static [u8] = &[];

    /// Makes a state out of a blob that has another version. By default that is refused.
    fn upgrade(blob: StateBlob<'_>) -> Result<Self, Violation> {
        Err(blob.unknown_version())
    }

    /// Checks the pages that the state points to, and claims each of them. It returns those that
    /// were given to [`Kept::with_table`], if any were. The other pages get no handle, so it is up
    /// to the subsystem to unpreserve and free them some day, after [`Kept::preserve`].
    fn claim_pages(&self, _: &dyn PhysMemory, _: &mut dyn Claims) -> Result<Option<Span>, Error> {
        Ok(None)
    }

    /// Reads a blob of any version that this build knows.
    fn parse(bytes: &[u8]) -> Result<Self, Violation> {
        let blob = StateBlob::new(bytes, Self::MAGIC)?;
        if blob.version == Self::VERSION { blob.read() } else { Self::upgrade(blob) }
    }
}

/// The blob of a [`State`], of which only the magic has been checked.
#[derive(Clone, Copy)]
pub struct StateBlob<'a> {
    bytes: &'a [u8],
    header_len: usize,
    /// The version of its layout.
    pub version: u32,
}

impl<'a> StateBlob<'a> {
    fn new(bytes: &'a [u8], magic: &[u8]) -> Result<Self, Violation> {
        let rest = bytes.strip_prefix(magic).ok_or(Violation::BadMagic(BLOB))?;
        let version = rest.first_chunk().ok_or(Violation::BadSize(BLOB, bytes.len() as u64))?;
        let header_len = magic.len() + version.len();
        Ok(Self { bytes, header_len, version: u32::from_le_bytes(*version) })
    }

    /// The content, as the struct that this version had.
    pub fn read<T: FromBytes>(self) -> Result<T, Violation> {
        let content = self.bytes.get(self.header_len.next_multiple_of(align_of::<T>())..);
        let value = content.and_then(|content| T::read_from_bytes(content).ok());
        value.ok_or(Violation::BadSize(BLOB, self.bytes.len() as u64))
    }

    /// The error for a version that this build cannot read.
    pub fn unknown_version(self) -> Violation {
        Violation::UnknownVersion(BLOB, self.version.to_string())
    }
}

fn to_blob<T: State>(value: &T) -> Vec<u8> {
    let mut blob = [T::MAGIC, &T::VERSION.to_le_bytes()].concat();
    blob.resize(blob.len().next_multiple_of(align_of::<T>()), 0);
    blob.extend(value.as_bytes());
    blob
}

/// Writes `blob` to a new page, and then points the subtree to that page in one step.
fn replace_blob(outgoing: &mut Outgoing, published: &mut Published, blob: &[u8]) -> Option<()> {
    let (mut subtrees, is_ours) =
        (outgoing.subtrees().to_vec(), published.blob.owner == outgoing.id());
    let subtree = subtrees.iter_mut().find(|subtree| is_ours && published.is(subtree))?;
    let mut page = outgoing.alloc_preserve(blob.len() as u64).ok()?;
    page[..blob.len()].copy_from_slice(blob);
    (subtree.addr, subtree.size) = (page.get().frame().addr(), blob.len() as u64);
    subtree.checksum = Some(blob_checksum(blob));
    outgoing.set_subtrees(subtrees).expect("the same names have fitted before");
    outgoing.unpreserve_free(core::mem::replace(&mut published.blob, page));
    Some(())
}

/// A [`State`] that this kernel owns, with its pages. Dropping it frees none of them.
pub struct Kept<T> {
    value: T,
    /// What the successor gets. An older version stays as it came in until [`Self::set`], so that
    /// the older kernel can still read it for as long as nothing has changed.
    blob: Vec<u8>,
    table: Option<Span>,
    /// The blocks that [`Self::preserve`] has yet to enter in the outgoing handover.
    to_preserve: Option<RadixTree>,
    outgoing: Option<OutgoingId>,
    published: Option<Published>,
}

impl<T: State> Kept<T> {
    /// A new state that points to no pages.
    pub fn new(value: T) -> Self {
        let blob = to_blob(&value);
        Self { value, blob, table: None, to_preserve: None, outgoing: None, published: None }
    }

    /// A new state that points to a `table`, which is preserved page by page. After a failure the
    /// table has been freed.
    pub fn with_table(value: T, table: Pages) -> Result<Self, Error> {
        let mut blocks = RadixTree::new(table.memory())?;
        for set in BlockSet::touching(table.span(), Order::PAGE) {
            blocks.add(set)?;
        }
        Ok(Self { table: Some(table.into_raw()), to_preserve: Some(blocks), ..Self::new(value) })
    }

    /// Takes the state and all its pages out of `incoming`. A state that is refused stays there
    /// whole, so that it can be passed on to a kernel that reads it. Its subtree then counts as
    /// [refused](crate::Subtree::is_refused), and a kernel drops it only if the user insists.
    pub fn restore(incoming: &mut Incoming) -> Result<Self, Error> {
        Self::take_from(incoming).inspect_err(|_| incoming.note_refusal(T::NAME))
    }

    fn take_from(incoming: &mut Incoming) -> Result<Self, Error> {
        let bytes = incoming.blob(T::NAME)?;
        let value = T::parse(bytes)?;
        let mut blob = Vec::new();
        blob.try_reserve_exact(bytes.len())?;
        blob.extend(bytes);

        let mut dry_run = DryRun::new(incoming)?;
        let table = value.claim_pages(&Unclaimed(incoming), &mut dry_run)?;
        let blocks = dry_run.into_tree();
        // `withdraw` frees the table, so the state's word is not taken for it.
        let mut pages = table.into_iter().flat_map(|table| BlockSet::touching(table, Order::PAGE));
        if let Some(set) = pages.find(|set| blocks.present(*set) != *set) {
            return Err(Violation::NotPreserved("its table", set.hull().addr()).into());
        }

        // The dry run has found each block there, so nothing fails from here on.
        let _: ControlFlow<()> =
            blocks.walk_sets(|set| ControlFlow::Continue(_ = incoming.claim(set)));
        incoming.finish_subtree(T::NAME);
        Ok(Self { value, blob, table, to_preserve: Some(blocks), outgoing: None, published: None })
    }

    /// The state.
    pub fn get(&self) -> &T {
        &self.value
    }

    /// The version in which a successor would get it.
    pub fn version(&self) -> u32 {
        StateBlob::new(&self.blob, T::MAGIC).map_or(T::VERSION, |blob| blob.version)
    }

    /// Where its table lies. The pages stay allocated until [`Self::withdraw`].
    pub fn table(&self) -> Option<Span> {
        self.table
    }

    /// Whether [`Self::preserve`] has succeeded.
    pub fn is_preserved(&self) -> bool {
        self.published.is_some()
    }

    /// Refuses any handover but the one that the state has been preserved in, wholly or in part.
    pub fn check_handover(&self, outgoing: &Outgoing) -> Result<(), Error> {
        let memory = self.to_preserve.as_ref().map(|blocks| blocks.memory);
        if self.outgoing.is_some_and(|id| id != outgoing.id()) {
            Err(Error::OtherHandover)
        } else if memory.is_some_and(|memory| !core::ptr::eq(memory, outgoing.memory())) {
            Err(Error::OtherMemory)
        } else {
            Ok(())
        }
    }

    /// Makes the state and its pages part of `outgoing`, unless they are already. After a failure,
    /// the next call goes on where this one has stopped.
    pub fn preserve(&mut self, outgoing: &mut Outgoing) -> Result<(), Error> {
        self.check_handover(outgoing)?;
        self.outgoing = Some(outgoing.id());
        if let Some(blocks) = &self.to_preserve {
            let failure = blocks.walk_sets(|set| {
                if !outgoing.tree().present(set).is_empty() {
                    return ControlFlow::Continue(());
                }
                // SAFETY: these blocks have no handle. Whoever frees one unpreserves it first.
                unsafe { outgoing.preserve_set(set) }
                    .map_or_else(ControlFlow::Break, ControlFlow::Continue)
            });
            failure.break_value().map_or(Ok(()), Err)?;
            self.to_preserve = None;
        }
        if self.published.is_none() {
            self.published = Some(outgoing.publish(T::NAME, &self.blob)?);
        }
        Ok(())
    }

    /// Changes the state, here and in `outgoing`. From now on it has the present version.
    ///
    /// A crash in the middle leaves the old state or the new one, and perhaps one unclaimed page with
    /// the other. Only if no page is free is the blob overwritten where it lies, and then a crash may
    /// leave a mixture of the two.
    pub fn set(&mut self, outgoing: &mut Outgoing, value: T) -> Result<(), Error> {
        const { assert!(size_of::<T>() <= 2048, "larger data belongs in a table") };
        let blob = to_blob(&value);
        if let Some(published) = &mut self.published
            && replace_blob(outgoing, published, &blob).is_none()
        {
            outgoing.rewrite(published, &blob)?;
        }
        (self.value, self.blob) = (value, blob);
        Ok(())
    }

    /// Takes the state out of `outgoing`, and frees its table.
    ///
    /// # Panics
    /// If [`Self::check_handover`] refuses `outgoing`.
    pub fn withdraw(self, outgoing: &mut Outgoing) {
        assert_eq!(self.check_handover(outgoing), Ok(()));
        if let Some(published) = self.published {
            outgoing.withdraw(published);
        }
        if let Some(table) = self.table {
            for set in BlockSet::touching(table, Order::PAGE) {
                // SAFETY: only `preserve` can have entered these pages.
                unsafe { outgoing.unpreserve_set(outgoing.tree().view().present(set)) };
            }
            // SAFETY: the table has no other owner, and lies in the memory of `outgoing`.
            unsafe { outgoing.memory().free(table) };
        }
        drop(self.to_preserve);
        outgoing.trim();
    }
}
