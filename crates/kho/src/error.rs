//! What can go wrong.
//!
//! There are two kinds of failure. A call of the API may be refused, which is an [`Error`]. Or the
//! handover that came in may break the format, which is a [`Violation`].

use alloc::collections::TryReserveError;
use alloc::string::String;
use core::fmt;

use baton_mem::{AllocError, Frame, Span};

/// Why a call was refused. It has changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Memory could not be allocated.
    #[error(transparent)]
    Alloc(#[from] AllocError),
    /// Scratch can never be preserved.
    #[error("{0} lies in scratch, which cannot be preserved")]
    InScratch(Span),
    /// The pages are free, or are not RAM.
    #[error("{0} is not allocated RAM")]
    NotAllocated(Span),
    /// Some of the pages are preserved already.
    #[error("{0} overlaps preserved memory")]
    Overlap(Span),
    /// No block starts there: it was never preserved, or has been restored.
    #[error("{0} is not preserved, or was restored before")]
    NotPreserved(Frame),
    /// The page is preserved, but as part of a block that does not match the request.
    #[error("{0} is only part of a preserved block")]
    PartOfBlock(Frame),
    /// Unpreserving takes the very range that was preserved.
    #[error("{0} is not exactly a range that was preserved")]
    PartOfRange(Span),
    /// A subtree's blob has to be preserved first.
    #[error("the blob of subtree {0} is not in preserved memory")]
    BlobNotPreserved(String),
    /// The name is taken.
    #[error("there is a subtree {0} already")]
    DuplicateName(String),
    /// An FDT node cannot have that name.
    #[error("{0:?} is not a usable name: up to 31 letters, digits and ,._+- with a letter first")]
    BadName(String),
    /// The root FDT's page has no room for another subtree.
    #[error("the root FDT is full")]
    FdtFull,
    /// No subtree has that name, or it is finished with.
    #[error("there is no subtree {0}")]
    NoSubtree(String),
    /// The handle or the address space belongs to another `Memory` than the handover.
    #[error("it belongs to the memory of another kernel")]
    OtherMemory,
    /// The data is preserved in another outgoing handover.
    #[error("another handover has preserved it")]
    OtherHandover,
    /// What came in breaks the format, or what is to go out has been damaged.
    #[error(transparent)]
    Malformed(#[from] Violation),
}

impl From<TryReserveError> for Error {
    fn from(error: TryReserveError) -> Self {
        Self::Alloc(error.into())
    }
}

/// An error that gives back the handle which the call was given, so that its data is not lost.
pub struct Rejected<T> {
    /// The reason.
    pub error: Error,
    /// The value, as it was.
    pub value: T,
}

impl<T> From<Rejected<T>> for Error {
    fn from(rejected: Rejected<T>) -> Self {
        rejected.error
    }
}

impl<T> fmt::Debug for Rejected<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T> fmt::Display for Rejected<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T> core::error::Error for Rejected<T> {}

/// A way in which a handover, or one subtree of it, breaks the format.
///
/// A `&str` field names the part that is at fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Violation {
    /// A pointer is 0.
    #[error("the pointer to {0} is null")]
    Null(&'static str),
    /// A pointer is not aligned.
    #[error("{0} at {1:#x} is misaligned")]
    Misaligned(&'static str, u64),
    /// A pointer or a size leads out of RAM.
    #[error("{0} at {1:#x} lies outside RAM")]
    OutsideRam(&'static str, u64),
    /// Something lies where the successor has been loaded.
    #[error("{0} at {1:#x} overlaps scratch")]
    InScratch(&'static str, u64),
    /// Two things have the same page, or pointers form a cycle.
    #[error("{0} at {1:#x} overlaps other memory in use, or is listed twice")]
    Overlap(&'static str, u64),
    /// Something lies in memory that the tree does not list.
    #[error("{0} at {1:#x} is not in preserved memory")]
    NotPreserved(&'static str, u64),
    /// A size cannot be right.
    #[error("{0} has the impossible size {1}")]
    BadSize(&'static str, u64),
    /// A count disagrees with what it counts.
    #[error("{0} should number {1}, but there are {2}")]
    Count(&'static str, u64, u64),
    /// The first bytes are not those of the format.
    #[error("{0} has a bad magic number")]
    BadMagic(&'static str),
    /// The version is not one that this code reads.
    #[error("{0} has the unknown version {1}")]
    UnknownVersion(&'static str, String),
    /// The content has changed since its checksum was taken.
    #[error("{0} does not match its checksum")]
    Checksum(&'static str),
    /// An FDT node lacks a property of the right size.
    #[error("property {0} is missing or has the wrong size")]
    Property(&'static str),
    /// Any other fault of structure.
    #[error("{0}")]
    Structure(&'static str),
}

impl Violation {
    /// Checks that the pointer `addr` leads to the start of a page, and returns that page. An error
    /// calls the page `what`.
    pub fn check_pointer(what: &'static str, addr: u64) -> Result<Frame, Self> {
        match Frame::at(addr) {
            _ if addr == 0 => Err(Self::Null(what)),
            Some(frame) => Ok(frame),
            None if addr.is_multiple_of(baton_mem::PAGE_SIZE) => Err(Self::OutsideRam(what, addr)),
            None => Err(Self::Misaligned(what, addr)),
        }
    }
}
