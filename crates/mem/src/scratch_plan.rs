//! Choosing the sizes and places of the scratch regions at a cold boot.
//!
//! Scratch has to be large enough for a kernel that is not known yet. The best guess is that the
//! next kernel needs about what this one did, so by default each region is a multiple of what this
//! boot has allocated. The boot option `kho_scratch=` changes that multiple, or sets the sizes
//! outright. The choice is made only once: a kernel that receives a handover keeps the regions that
//! come with it.

use alloc::vec::Vec;
use core::str::FromStr;

use crate::{EarlyAllocator, Node, PAGE_SIZE, Ram, Scratch, Size, Span};

/// How large scratch is to be: the value of the boot option `kho_scratch=`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScratchSize {
    /// A percentage of what the boot has allocated, written as in `200%`.
    Percent(u32),
    /// Sizes in bytes, written as in `16M,32M,8M`. A global or per-node size of 0 leaves that kind
    /// of region out.
    Fixed {
        /// The size of the region below 4 GiB.
        low: u64,
        /// The size of the region that may lie anywhere.
        global: u64,
        /// The size of the region on each node that has memory.
        per_node: u64,
    },
}

impl ScratchSize {
    /// Twice what the boot has allocated, so that the running kernel and the next one fit side by
    /// side.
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

/// What a boot allocates before its page allocator runs, in bytes. A percentage refers to these
/// numbers.
#[derive(Clone, Copy, Debug)]
pub struct BootUsage {
    /// The kernel's image as it lies in memory, with its stacks and heap.
    pub kernel: u64,
    /// The initrd.
    pub initrd: u64,
    /// The page allocator's metadata.
    pub metadata: u64,
}

/// Why scratch cannot be set up as asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ScratchError {
    /// The option is neither a percentage nor three sizes.
    #[error("expected N% or LOW,GLOBAL,PER_NODE, such as 200% or 16M,32M,8M")]
    Malformed,
    /// The low region is empty, or the regions could not hold this kernel.
    #[error("a kernel could not start in so little")]
    TooSmall,
    /// A node has no free run that is large enough for its region.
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
    /// Linux does not run below 16 MiB, so regions are placed above that address if possible.
    const FLOOR: u64 = 16 << 20;

    /// Chooses regions in `ram` that avoid the pages which `early` has in use.
    ///
    /// With a percentage, the low region is scaled from the kernel and the initrd, the global
    /// region from the allocator's metadata, and a node's region from that node's share of the
    /// metadata. A node that has no room then goes without a region, and `skipped` is called with
    /// the reason. With fixed sizes, such a node is an error.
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

        // The regions are placed in a copy, so that a plan that fails leaves nothing behind.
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

        // The nodes' regions are placed first, because they have the fewest places to choose from.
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
        // Unmovable allocations cannot use scratch, so some memory has to remain outside it.
        take(Self::ALIGN, Span::ALL).ok_or(ScratchError::NothingLeft)?;

        let largest = regions.iter().map(|region| region.bytes()).max().unwrap_or(0);
        if largest < usage.kernel + usage.metadata {
            return Err(ScratchError::TooSmall);
        }
        Ok(Self::inherit(regions))
    }
}

/// The size that a region of `bytes` bytes really takes, for use in an error message.
fn rounded(bytes: u64) -> Size {
    Size(bytes.checked_next_multiple_of(Scratch::ALIGN).unwrap_or(bytes))
}
