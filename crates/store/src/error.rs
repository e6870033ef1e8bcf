//! The reasons for which the store refuses a change.

use baton_mem::AllocError;

use crate::format::MAX_NAME;

/// Why a change was refused. The files are as they were before the call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No file has that name.
    #[error("no such file")]
    NotFound,
    /// The name is empty or too long.
    #[error("a file name has 1 to {MAX_NAME} bytes, not {0}")]
    BadName(usize),
    /// There is not enough memory for the content or for the index.
    #[error(transparent)]
    Alloc(#[from] AllocError),
    /// The store is preserved, so it has to be unpreserved, or edited together with its handover.
    #[error("the store is preserved")]
    Preserved,
    /// A page of the index does not match its checksum.
    #[error("the store's index is damaged")]
    Damaged,
    /// The store is preserved, and its first file needs a subtree that the handover cannot take.
    #[error("the outgoing handover has no room for the store's subtree")]
    NoSubtree,
    /// The store has changed since a draft of a file was begun.
    #[error("the store has changed meanwhile")]
    Outdated,
}
