//! Taking over page tables.

use crate::paging::{Mode, PageTables};

impl PageTables {
    /// The tables at `root`, which another kernel may have made.
    ///
    /// # Safety
    /// 1. They were made by [`Self::new`] with the same `mode`, and share no half.
    /// 2. Its terms hold for their pages, and for those that are added.
    pub unsafe fn adopt(mode: Mode, offset: usize, root: u64) -> Self {
        Self { root, offset, mode, shares_upper_half: false }
    }
}
