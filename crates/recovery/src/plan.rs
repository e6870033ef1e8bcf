//! The plan, which says which kernel takes over after a crash.
//!
//! The trap handler is too small to find or to check an image. It only copies a list of pieces to one
//! address and jumps there. The image that is running cannot serve for that, since it has changed its
//! own data and may have been damaged, so each kernel keeps untouched copies outside scratch.

use alloc::vec::Vec;

use baton_boot::firmware::EfiState;
use baton_boot::{Abilities, BootParams, Manifest, Reader, Source};
use baton_mem::{AllocError, Layout, Memory, PAGE_SIZE, Pages, Pool, Span, SpanSet};
use zerocopy::FromBytes;

use crate::crash::Identity;

/// This is enough for an image of almost 1 MiB even if no two of its pages are adjacent.
const MAX_PIECES: usize = 250;

/// All that the trap handler needs to start a kernel.
#[derive(FromBytes)]
#[repr(C)]
pub struct Plan {
    /// The kernel to start, and where it goes, which is where the one that has crashed was.
    pub kernel: Identity,
    /// The payload of its image.
    pub image: StoredImage,
    /// The payload of the kernel that is running or starting, for it to find. It may be empty.
    pub running_image: StoredImage,
    /// How many ticks of the watchdog its start may take, or 0.
    pub ticks: u64,
    /// The physical address of `params`.
    pub params_addr: u64,
    /// Its parameters. They lead to no handover.
    pub params: BootParams,
    /// Its command line.
    pub cmdline: [u8; PAGE_SIZE as usize],
    /// The state of UEFI, if its parameters lead to any.
    pub efi: [u8; EfiState::ROOM],
}

/// Where an [`ImageCopy`] lies.
#[derive(FromBytes)]
#[repr(C)]
pub struct StoredImage {
    /// How many of `pieces` there are.
    pub count: u64,
    /// The address and the size of each.
    pub pieces: [[u64; 2]; MAX_PIECES],
    /// The room that it needs to run.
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

/// The payload of a kernel as it was before it ran, outside scratch.
pub struct ImageCopy {
    pieces: Vec<Pages>,
    /// The room that it needs to run.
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
        Ok(Self { pieces, footprint })
    }

    /// The copy that a predecessor has left in `pieces`.
    pub fn inherit(pieces: Vec<Pages>, footprint: u64) -> Self {
        Self { pieces, footprint }
    }

    /// Where it lies.
    pub fn spans(&self) -> impl Iterator<Item = Span> + '_ {
        self.pieces.iter().map(Pages::span)
    }

    /// How many pages it takes.
    pub fn pages(&self) -> u64 {
        self.spans().map(Span::pages).sum()
    }

    /// The image's manifest, which says who it is and which formats it reads.
    pub fn manifest(&self) -> Option<Manifest> {
        Some(Manifest::read_from_prefix(&self.pieces.first()?[Manifest::OFFSET..]).ok()?.0)
    }

    /// The formats of additions that the image reads.
    pub fn abilities(&self) -> Option<Abilities> {
        Some(Abilities::read_from_prefix(&self.pieces.first()?[Abilities::OFFSET..]).ok()?.0)
    }
}
