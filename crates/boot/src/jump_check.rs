//! The last checks before the jump.
//!
//! A mistake that shows only after the jump resets the machine or loses the handover. A mistake
//! that is found here is an error, and the running kernel still has all its data.

use core::arch::asm;
use core::arch::x86_64::__cpuid;

use crate::loader::Loaded;

const CR4_FIVE_LEVELS: u64 = 1 << 12;

/// Why a successor cannot be entered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum JumpError {
    /// The successor was loaded without a handover, with another one, or with other scratch
    /// regions.
    #[error("the successor was not loaded with this handover as it now stands")]
    OtherHandover,
    /// The `Outgoing` that the handover came from has been dropped, so nothing is preserved.
    #[error("the Outgoing has been dropped before the jump")]
    HandoverDropped,
    /// The page tables were built for a paging mode that the CPU is not in or does not have.
    #[error("the successor was loaded for another paging mode than the CPU has")]
    PagingMode,
    /// The handover could not be sealed, because it is damaged.
    #[error(transparent)]
    Seal(#[from] baton_kho::Error),
}

impl Loaded {
    /// Checks that the handover still exists, and that the CPU can use the successor's page tables.
    ///
    /// # Safety
    /// 1. The CPU is in ring 0.
    pub(crate) unsafe fn check_jump(&self) -> Result<(), JumpError> {
        if self.is_handover_dropped() {
            return Err(JumpError::HandoverDropped);
        }
        let cr4: u64;
        // SAFETY: CR4 can be read in ring 0.
        unsafe { asm!("mov {}, cr4", out(reg) cr4) };
        let has_levels = self.tables.mode.five_levels == (cr4 & CR4_FIVE_LEVELS != 0);
        let has_pages = !self.tables.mode.giant_pages || __cpuid(0x8000_0001).edx & 1 << 26 != 0;
        if has_levels && has_pages { Ok(()) } else { Err(JumpError::PagingMode) }
    }
}
