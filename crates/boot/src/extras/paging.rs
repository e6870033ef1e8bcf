//! Taking over page tables that an earlier kernel has built.
//!
//! The safety net and its page tables outlive the kernel that made them, so a successor has to be
//! able to change tables that it did not create.

use crate::paging::{Mode, PageTables};

impl PageTables {
    /// Takes over the tables at `root`, which another kernel may have made.
    ///
    /// # Safety
    /// 1. The tables were made by [`Self::new`] with the same `mode`, and share no upper half.
    /// 2. The terms of [`Self::new`] hold for their pages, and for all pages that are added.
    pub unsafe fn adopt(mode: Mode, offset: usize, root: u64) -> Self {
        Self { root, offset, mode, shares_upper_half: false }
    }
}
