//! Choosing scratch.

use alloc::vec::Vec;
use core::str::FromStr;

use crate::{EarlyAllocator, Node, PAGE_SIZE, Ram, Scratch, Size, Span};

/// The value of `kho_scratch=`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScratchSize {
    /// A share of what the boot allocated.
    Percent(u32),
    /// Sizes in bytes. A global or per-node size of 0 leaves that region out.
    Fixed {
        /// The region below 4 GiB.
        low: u64,
        /// The region that may lie anywhere.
        global: u64,
        /// The region of each node that has memory.
        per_node: u64,
    },
}

impl ScratchSize {
    /// Room for the running kernel and its successor side by side.
    pub const DEFAULT: Self = Self::Percent(200);
}

impl FromStr for ScratchSize {
    type Err = ScratchError;

    fn from_str(text: &str) -> Result<Self, ScratchError> {
        if let Some(percent) = text.strip_suffix('%') {
            return percent.parse().map(Self::Percent).map_err(|_| ScratchError::Malformed);
        }
        let bytes = |size: &str| size.parse().map(|Size(bytes)| bytes);
        let sizes: Result<Vec<u64>, _> = text.split(',').map(bytes).collect();
        match sizes.as_deref() {
            Ok(&[low, global, per_node]) => Ok(Self::Fixed { low, global, per_node }),
            _ => Err(ScratchError::Malformed),
        }
    }
}

/// What a boot allocates, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct BootUsage {
    /// The kernel image, with the room it asks for.
    pub kernel: u64,
    /// The initrd.
    pub initrd: u64,
    /// The page allocator's metadata.
    pub metadata: u64,
}

/// Why scratch cannot be set up as asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ScratchError {
    /// The text has neither form.
    #[error("expected N% or LOW,GLOBAL,PER_NODE, such as 200% or 16M,32M,8M")]
    Malformed,
    /// The low region is empty, or the regions could not hold this kernel.
    #[error("a kernel could not start in so little")]
    TooSmall,
    /// A node is smaller than its region.
    #[error("node {0} has no room for a region of {1}")]
    NoRoomOnNode(Node, Size),
    /// The low or the global region does not fit.
    #[error("RAM has no room for a {0} region of {1}")]
    NoRoom(&'static str, Size),
    /// Too little would be left for the kernel's own allocations.
    #[error("it would leave no memory outside scratch")]
    NothingLeft,
}

impl Scratch {
    /// Linux does not run below 16 MiB, so a region there could not hold it.
    const FLOOR: u64 = 16 << 20;

    /// Chooses regions in `ram` that avoid what `early` has in use.
    ///
    /// A node that is too small for a scaled region goes without one, which `skipped` is told.
    pub fn plan(
        size: ScratchSize,
        usage: BootUsage,
        ram: &Ram,
        early: &EarlyAllocator,
        skipped: &mut dyn FnMut(ScratchError),
    ) -> Result<Self, ScratchError> {
        let scaled = |bytes: u64, percent: u32| bytes.saturating_mul(percent.into()).div_ceil(100);
        let (low, global) = match size {
            ScratchSize::Percent(percent) => {
                (scaled(usage.kernel + usage.initrd, percent), scaled(usage.metadata, percent))
            }
            ScratchSize::Fixed { low, global, .. } => (low, global),
        };
        if low == 0 {
            return Err(ScratchError::TooSmall);
        }

        let mut early = early.clone();
        for span in ram.spans().iter() {
            early.offer(span);
        }
        let mut take = |bytes: u64, within: Span| {
            let pages = bytes.checked_next_multiple_of(Self::ALIGN)? / PAGE_SIZE;
            let mut alloc = |within: Span| early.alloc(pages, Self::ALIGN / PAGE_SIZE, within);
            let above_floor = within.overlap(Span::from_addr(Self::FLOOR));
            above_floor.and_then(&mut alloc).or_else(|| alloc(within))
        };

        // Nodes go first: they have the least choice.
        let mut regions = Vec::new();
        for &node in ram.nodes().iter().filter(|node| ram.pages_on(**node) > 0) {
            let bytes = match size {
                ScratchSize::Percent(percent) => {
                    let share = usage.metadata.saturating_mul(ram.pages_on(node));
                    scaled(share.div_ceil(ram.spans().pages()), percent)
                }
                ScratchSize::Fixed { per_node: 0, .. } => continue,
                ScratchSize::Fixed { per_node, .. } => per_node,
            };
            let no_room = ScratchError::NoRoomOnNode(node, rounded(bytes));
            match ram.spans_on(node).rev().find_map(|span| take(bytes, span)) {
                Some(region) => regions.push(region),
                None if matches!(size, ScratchSize::Percent(_)) => skipped(no_room),
                None => return Err(no_room),
            }
        }
        let no_room = ScratchError::NoRoom("low", rounded(low));
        regions.insert(0, take(low, Span::BELOW_4G).ok_or(no_room)?);
        if global > 0 {
            let no_room = ScratchError::NoRoom("global", rounded(global));
            regions.insert(1, take(global, Span::ALL).ok_or(no_room)?);
        }
        take(Self::ALIGN, Span::ALL).ok_or(ScratchError::NothingLeft)?;

        let largest = regions.iter().map(|region| region.bytes()).max().unwrap_or(0);
        if largest < usage.kernel + usage.metadata {
            return Err(ScratchError::TooSmall);
        }
        Ok(Self::inherit(regions))
    }
}

fn rounded(bytes: u64) -> Size {
    Size(bytes.checked_next_multiple_of(Scratch::ALIGN).unwrap_or(bytes))
}
