//! The plan, which says which kernel takes over after a crash.
//!
//! The trap handler is too small to find or to check an image. It only copies a list of pieces to
//! one address and jumps there. The image that is running cannot serve for that, since it has
//! changed its own data and may have been damaged, so each kernel keeps untouched copies outside
//! scratch.

use alloc::boxed::Box;
use alloc::vec::Vec;

use baton_abi::Checksum;
use baton_boot::firmware::EfiState;
use baton_boot::{Abilities, BootParams, Manifest, Reader, Source};
use baton_mem::{AllocError, Layout, Memory, PAGE_SIZE, Pages, Pool, Span, SpanSet, progress};
use zerocopy::FromBytes;

use crate::crash::Identity;

/// The largest number of pieces in a copy of an image. It is enough for almost 1 MiB even if no two
/// pages are adjacent.
const MAX_PIECES: usize = 250;

/// All that the trap handler needs to start a kernel.
#[derive(Clone, FromBytes)]
#[repr(C)]
pub struct Plan {
    /// The kernel to start, and its place in memory. It takes the place of the kernel that has
    /// crashed.
    pub kernel: Identity,
    /// The payload of the kernel to start.
    pub image: StoredImage,
    /// The payload of the kernel that is running or starting. The handler does not use it: this is
    /// how a successor finds the copy of its own image. It may be empty.
    pub running_image: StoredImage,
    /// How many ticks of the watchdog the start may take, or 0 for no limit.
    pub ticks: u64,
    /// The physical address of `params`.
    pub params_addr: u64,
    /// The boot parameters of the kernel to start. They point to no handover, since the ledger says
    /// where the data is.
    pub params: BootParams,
    /// The command line that `params` point to.
    pub cmdline: [u8; PAGE_SIZE as usize],
    /// The state of UEFI, if `params` point to any.
    pub efi: [u8; EfiState::ROOM],
}

impl Plan {
    /// The command line of the kernel to start.
    pub fn cmdline(&self) -> &str {
        text_in(&self.cmdline)
    }

    /// Sets the command line of the kernel to start.
    pub fn set_cmdline(&mut self, cmdline: &str) {
        write_text(&mut self.cmdline, cmdline);
    }
}

/// The text in `field` up to a zero byte. Text that is not UTF-8 counts as empty.
pub(crate) fn text_in(field: &[u8]) -> &str {
    field.split(|byte| *byte == 0).next().and_then(|text| str::from_utf8(text).ok()).unwrap_or("")
}

/// Writes as much of `text` to `field` as fits, and then a zero byte.
pub(crate) fn write_text(field: &mut [u8], text: &str) {
    let len = text.floor_char_boundary(field.len() - 1);
    field[..len].copy_from_slice(&text.as_bytes()[..len]);
    field[len] = 0;
}

/// The place of an [`ImageCopy`] in memory, in a form that the trap handler can read.
#[derive(Clone, FromBytes)]
#[repr(C)]
pub struct StoredImage {
    /// The number of entries of `pieces` that are in use.
    pub count: u64,
    /// The address and the size in bytes of each piece.
    pub pieces: [[u64; 2]; MAX_PIECES],
    /// The number of bytes that the kernel needs in order to run.
    pub footprint: u64,
}

impl StoredImage {
    /// Makes this describe `copy`, or no image.
    pub fn set(&mut self, copy: Option<&ImageCopy>) {
        (self.count, self.footprint) = (0, copy.map_or(0, |copy| copy.footprint));
        for (piece, span) in self.pieces.iter_mut().zip(copy.into_iter().flat_map(ImageCopy::spans))
        {
            *piece = [span.addr(), span.bytes()];
            self.count += 1;
        }
    }

    /// Whether the two describe the very same copy. Different copies share no page, so the first
    /// piece tells.
    pub fn is_same(&self, other: &Self) -> bool {
        self.count > 0 && other.count > 0 && self.pieces[0] == other.pieces[0]
    }

    /// Checks that all pieces lie in `available`, takes them out of that, and returns them.
    pub fn take_from(&self, available: &mut SpanSet) -> Option<Vec<Span>> {
        let pieces = self.pieces.get(..self.count as usize).filter(|pieces| !pieces.is_empty())?;
        let mut rest = available.clone();
        let take = |&[addr, size]: &[u64; 2]| {
            let span = Span::exact(addr, size).filter(|span| size > 0 && rest.contains(*span))?;
            rest.remove(span);
            Some(span)
        };
        let spans = pieces.iter().map(take).collect::<Option<_>>()?;
        *available = rest;
        Some(spans)
    }
}

/// A copy of a kernel's payload as it was before it ran. The copy lies outside scratch, so loading
/// a successor cannot overwrite it.
pub struct ImageCopy {
    pieces: Vec<Pages>,
    /// The checksum that the pieces had when they were written, or 0 if that is not known.
    pub(crate) checksum: u64,
    /// The number of bytes that the kernel needs in order to run.
    pub footprint: u64,
}

impl ImageCopy {
    /// Copies `file` from `offset` on.
    pub fn new(
        memory: &'static Memory,
        file: &dyn Source,
        offset: u64,
        footprint: u64,
    ) -> Result<Self, AllocError> {
        let (mut pieces, mut reader) = (Vec::new(), Reader::new(file, offset));
        let mut left = file.size().saturating_sub(offset).div_ceil(PAGE_SIZE);
        while left > 0 {
            let set = memory.alloc_set(left, Layout::Dense, Pool::Unmovable, None)?.into_raw();
            left -= set.pages();
            // SAFETY: the set has just been allocated, and its runs do not overlap.
            pieces.extend(set.spans().map(|span| unsafe { Pages::from_raw(memory, span) }));
            if pieces.len() > MAX_PIECES {
                return Err(AllocError::OutOfMemory);
            }
        }
        for piece in pieces.iter_mut() {
            reader.read(piece);
        }
        Ok(Self { checksum: checksum_of(&pieces), pieces, footprint })
    }

    /// Takes over the copy that a predecessor has left in `pieces`.
    pub fn inherit(pieces: Vec<Pages>, footprint: u64) -> Self {
        Self { pieces, checksum: 0, footprint }
    }

    /// Gives an inherited copy the checksum that an [`Assessment`](crate::Assessment) has for it.
    pub fn with_checksum(self, checksum: u64) -> Self {
        Self { checksum, ..self }
    }

    /// Whether the copy is known to have changed since it was made. This reads all of it.
    pub fn is_damaged(&self) -> bool {
        self.checksum != 0 && self.checksum != checksum_of(&self.pieces)
    }

    /// The memory of each piece, in the order of the payload.
    pub fn spans(&self) -> impl Iterator<Item = Span> + '_ {
        self.pieces.iter().map(Pages::span)
    }

    /// The number of pages that the copy takes.
    pub fn pages(&self) -> u64 {
        self.spans().map(Span::pages).sum()
    }

    /// The image's manifest, which names its release and the formats that it reads.
    pub fn manifest(&self) -> Option<Manifest> {
        Some(Manifest::read_from_prefix(&self.pieces.first()?[Manifest::OFFSET..]).ok()?.0)
    }

    /// The formats of additions that the image reads.
    pub fn abilities(&self) -> Option<Abilities> {
        Some(Abilities::read_from_prefix(&self.pieces.first()?[Abilities::OFFSET..]).ok()?.0)
    }
}

impl Source for ImageCopy {
    fn size(&self) -> u64 {
        self.pages() * PAGE_SIZE
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        Box::new(self.pieces.iter().flat_map(|piece| progress::steps(piece)))
    }
}

fn checksum_of(pieces: &[Pages]) -> u64 {
    let mut checksum = Checksum::default();
    for piece in pieces {
        checksum.add_bytes(piece);
    }
    checksum.get()
}
