//! Telling a lack of memory from other failures.

use baton_boot::loader::LoadError;
use baton_kho::Error;
use baton_mem::{AllocError, PAGE_SIZE};

/// A hop lacks memory outside scratch. With this many pages more, it would not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("out of memory outside scratch: free {} KiB", .0 * PAGE_SIZE / 1024)]
pub struct Shortage(pub u64);

pub(crate) fn is_out_of_memory(error: &anyhow::Error) -> bool {
    use AllocError::OutOfMemory;
    matches!(error.downcast_ref(), Some(OutOfMemory))
        || matches!(error.downcast_ref(), Some(Error::Alloc(OutOfMemory)))
        || matches!(error.downcast_ref(), Some(LoadError::Alloc(OutOfMemory)))
}
