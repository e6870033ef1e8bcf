//! The layout of the store in memory, which is also what is handed over.
//!
//! The next kernel may be another release, so it cannot be given Rust values such as a `Vec`. It
//! gets plain bytes with a version number, in which a pointer is a physical address. KHO tells it
//! where the [`Header`] is, under the name `baton-files`. The header leads to the *index*, a linked
//! list of pages that are called leaves.
//!
//! ```text
//! Header ──> leaf ──> leaf ──> leaf
//!             │
//!             └─ checksum, next leaf, bytes used, and then records that are sorted by name
//!
//! a record:  RecordHead, the file's name, zeros up to a multiple of 8 bytes
//! ```
//!
//! A *folio* is a block of 2^order pages. A record names up to 64 folios of one order with a bit
//! mask, just as one word of KHO's radix tree does, so a kernel can preserve or claim all of them
//! in one step. A file is the run of records with its name, and its content is their folios in that
//! order.
#![forbid(unsafe_code)]

use alloc::string::ToString;
use core::cmp::Ordering;

use baton_kho::{Checksum, Error, Violation};
use baton_mem::{Block, BlockSet, Layout, Order, PAGE_SIZE, PhysMemory};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The name of the store's subtree in the handover.
pub const NAME: &str = "baton-files";
/// The version of the format that this code writes and reads.
pub const VERSION: u32 = 1;
/// The longest file name, in bytes.
pub const MAX_NAME: usize = 255;

const MAGIC: [u8; 8] = *b"BATNFILE";
/// A record stores its layout as a position in this array.
const LAYOUTS: [Layout; 3] = [Layout::Dense, Layout::EvenPages, Layout::OddPages];
/// The words for a leaf in error messages.
pub(crate) const LEAF: &str = "a page of the index";
/// How many bytes of records fit in a leaf.
pub(crate) const LEAF_CAPACITY: usize = PAGE_SIZE as usize - 3 * size_of::<U64>();

/// The blob of the store's subtree, from which the next kernel finds everything else.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Header {
    magic: [u8; 8],
    version: U32,
    /// The number of leaves.
    pub leaves: U32,
    /// The address of the first leaf.
    pub first_leaf: U64,
    /// The number of files.
    pub files: U64,
    /// The checksum of the fields above.
    checksum: U64,
}

/// One page of the index.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Leaf {
    /// The checksum of `next` and the records.
    checksum: U64,
    /// The address of the next leaf, or 0 in the last one.
    next: U64,
    /// How many bytes of `body` hold records.
    pub used: U64,
    body: [u8; LEAF_CAPACITY],
}

impl Leaf {
    /// Makes a leaf that starts with `records`. It has no link or checksum until [`Self::close`].
    pub fn with_records(records: &[u8]) -> Self {
        let mut leaf = Self::new_zeroed();
        leaf.extend(records.len()).copy_from_slice(records);
        leaf
    }

    /// The leaf at `addr`, if that is RAM. Nothing in it has been checked.
    fn at(memory: &dyn PhysMemory, addr: u64) -> Option<&Self> {
        Self::ref_from_bytes(memory.bytes(addr, PAGE_SIZE)?).ok()
    }

    /// The address of the next leaf, or 0.
    pub fn next(&self) -> u64 {
        self.next.get()
    }

    /// The bytes of the records. Even a damaged `used` cannot make them reach beyond the page.
    pub fn records(&self) -> &[u8] {
        &self.body[..(self.used.get() as usize).min(LEAF_CAPACITY)]
    }

    /// The records from byte `offset` on.
    pub fn records_from(&self, offset: usize) -> impl Iterator<Item = Record<'_>> {
        let mut rest = self.records().get(offset..).unwrap_or(&[]);
        core::iter::from_fn(move || {
            let record = Record::parse(rest)?;
            rest = &rest[record.size()..];
            Some(record)
        })
    }

    /// The name in the first record.
    pub fn first_name(&self) -> &[u8] {
        Record::parse(self.records()).map_or(&[], |record| record.name)
    }

    /// Makes the records `len` bytes longer, and returns the new bytes. They have to fit.
    pub fn extend(&mut self, len: usize) -> &mut [u8] {
        let used = self.records().len();
        self.used = ((used + len) as u64).into();
        &mut self.body[used..used + len]
    }

    /// Links the leaf to the one at `next`, and writes its checksum.
    pub fn close(&mut self, next: u64) {
        self.next = next.into();
        self.checksum = self.sum().into();
    }

    /// Whether the leaf matches its checksum.
    pub fn is_intact(&self) -> bool {
        self.used.get() <= LEAF_CAPACITY as u64 && self.checksum == self.sum()
    }

    fn sum(&self) -> u64 {
        let mut sum = Checksum::default();
        sum.add(self.next());
        sum.add_bytes(self.records());
        sum.get()
    }
}

/// The part of a stored [`Record`] that comes before the name.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RecordHead {
    /// Bit `i` of `mask` stands for block number `64 * window + i` among the blocks of `order`.
    window: U64,
    mask: U64,
    bytes: U32,
    order: u8,
    layout: u8,
    name_len: u8,
    _zero: u8,
}

/// One piece of a file.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    /// The file's name.
    pub name: &'a [u8],
    /// The folios that hold this piece. An empty file has one record with no folios.
    pub folios: BlockSet,
    /// How many bytes of the folios are content.
    pub bytes: u64,
    /// How new pages are to be chosen if the content has to move.
    pub layout: Layout,
}

impl<'a> Record<'a> {
    /// The record at the start of `bytes`, if it is well-formed.
    #[inline]
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (head, rest) = RecordHead::ref_from_prefix(bytes).ok()?;
        let order = Order::new(head.order.into()).filter(|order| *order <= Order::MAX_ALLOC)?;
        let record = Self {
            name: rest.get(..head.name_len.into()).filter(|name| !name.is_empty())?,
            folios: BlockSet::new(order, head.window.get(), head.mask.get())?,
            bytes: head.bytes.get().into(),
            layout: *LAYOUTS.get(usize::from(head.layout))?,
        };
        (record.size() <= bytes.len()).then_some(record)
    }

    /// A file may end with a record that has no folios, and whose window is a *stamp*: a number by
    /// which a program can tell the file from an earlier one of its name. All other records give 0.
    pub(crate) fn stamp(&self) -> u64 {
        if self.folios.is_empty() { self.folios.window() } else { 0 }
    }

    /// How many bytes of a leaf the record takes.
    #[inline]
    pub(crate) fn size(&self) -> usize {
        Self::size_with(self.name.len())
    }

    /// How many bytes of a leaf a record takes whose name is `name_len` bytes long.
    #[inline]
    pub(crate) fn size_with(name_len: usize) -> usize {
        size_of::<RecordHead>() + name_len.next_multiple_of(8)
    }

    /// Writes the record to the start of `out`.
    pub(crate) fn write_to(&self, out: &mut [u8]) {
        let head = RecordHead {
            window: self.folios.window().into(),
            mask: self.folios.mask().into(),
            bytes: (self.bytes as u32).into(),
            order: self.folios.order().get() as u8,
            layout: LAYOUTS.iter().position(|layout| *layout == self.layout).unwrap_or(0) as u8,
            name_len: self.name.len() as u8,
            _zero: 0,
        };
        let (out_head, out_name) = out[..self.size()].split_at_mut(size_of::<RecordHead>());
        out_head.copy_from_slice(head.as_bytes());
        out_name.fill(0);
        out_name[..self.name.len()].copy_from_slice(self.name);
    }
}

impl Header {
    pub(crate) fn new(first_leaf: u64, leaves: u32, files: u64) -> Self {
        let mut header = Self {
            magic: MAGIC,
            version: VERSION.into(),
            leaves: leaves.into(),
            first_leaf: first_leaf.into(),
            files: files.into(),
            checksum: 0.into(),
        };
        header.checksum = header.sum().into();
        header
    }

    fn sum(&self) -> u64 {
        Checksum::of(&self.as_bytes()[..size_of::<Self>() - size_of::<U64>()])
    }

    /// Reads the header from a blob that came in, and checks its magic, version and checksum.
    pub fn parse(blob: &[u8]) -> Result<Self, Violation> {
        const WHAT: &str = "the store";
        // Another version may have a shorter header, so the size is checked after the version.
        let (mut header, len) = (Self::new_zeroed(), blob.len().min(size_of::<Self>()));
        header.as_mut_bytes()[..len].copy_from_slice(&blob[..len]);
        if header.magic != MAGIC {
            Err(Violation::BadMagic(WHAT))
        } else if header.version != VERSION {
            Err(Violation::UnknownVersion(WHAT, header.version.to_string()))
        } else if len < size_of::<Self>() {
            Err(Violation::BadSize("its blob", len as u64))
        } else if header.checksum != header.sum() {
            Err(Violation::Checksum("the store's header"))
        } else {
            Ok(header)
        }
    }

    /// Whether each leaf can be read and matches its checksum. This finds accidental damage in
    /// about a tenth of the time that adopting the store takes, and claims nothing.
    pub fn has_intact_leaves(&self, memory: &dyn PhysMemory) -> bool {
        let follow =
            |addr, _| Leaf::at(memory, addr).filter(|leaf| leaf.is_intact()).map(Leaf::next);
        // The count ends the walk of a chain that has a cycle, so the count needs a limit too.
        self.leaves < 1 << 20
            && (0..self.leaves.get()).try_fold(self.first_leaf.get(), follow) == Some(0)
    }

    /// Checks the whole index, without reading the content of any file.
    ///
    /// Before it relies on a block, it asks `claim` to take that block, and `claim` says whether it
    /// could. A block can be taken only once, so this also finds a cycle in the chain, and a folio
    /// that two records name. `claim` is given the record when the blocks are a file's, and `None`
    /// when they are a leaf. `on_leaf` hears of each leaf that matches its checksum.
    pub(crate) fn check<'a>(
        &self,
        memory: &'a dyn PhysMemory,
        mut claim: impl FnMut(BlockSet, Option<Record<'a>>) -> Result<bool, Error>,
        mut on_leaf: impl FnMut(Block),
    ) -> Result<(), Error> {
        let (mut next, mut files, mut previous) = (self.first_leaf.get(), 0, &[][..]);
        for _ in 0..self.leaves.get() {
            let block = Block::around(Violation::check_pointer(LEAF, next)?, Order::PAGE);
            if !claim(block.into(), None)? {
                return Err(Violation::NotPreserved(LEAF, next).into());
            }
            let leaf = Leaf::at(memory, next).ok_or(Violation::OutsideRam(LEAF, next))?;
            if !(1..=LEAF_CAPACITY as u64).contains(&leaf.used.get()) {
                return Err(Violation::BadSize(LEAF, leaf.used.get()).into());
            }
            if !leaf.is_intact() {
                return Err(Violation::Checksum(LEAF).into());
            }
            on_leaf(block);

            let mut rest = leaf.records();
            while !rest.is_empty() {
                let record = Record::parse(rest)
                    .filter(|record| record.bytes.div_ceil(PAGE_SIZE) == record.folios.pages())
                    .ok_or(Violation::Structure("the index has a malformed record"))?;
                // Names are short, so comparing them in a loop is much faster than calling memcmp.
                match record.name.iter().cmp(previous) {
                    Ordering::Less => {
                        return Err(Violation::Structure("the index is not sorted").into());
                    }
                    Ordering::Equal => {}
                    Ordering::Greater => files += 1,
                }
                if !claim(record.folios, Some(record))? {
                    let addr = record.folios.hull().addr();
                    return Err(Violation::NotPreserved("the content of a file", addr).into());
                }
                (previous, rest) = (record.name, &rest[record.size()..]);
            }
            next = leaf.next();
        }
        if next != 0 {
            Err(Violation::Structure("the index has more pages than its header says").into())
        } else if files != self.files.get() {
            Err(Violation::Count("the files", self.files.get(), files).into())
        } else {
            Ok(())
        }
    }
}
