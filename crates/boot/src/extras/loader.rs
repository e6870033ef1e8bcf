//! Calls of the loader that Baton's core does not need.
//!
//! Most are shorter forms for a simpler caller, such as a boot loader, which has no pinned memory
//! and no state of UEFI to pass on.

use baton_mem::{Memory, Mover, SpanSet};

use crate::firmware::EfiState;
use crate::loader::{LoadError, Loaded, Request, Room};
use crate::source::Source;

impl<'a> Room<'a> {
    /// Allocates all the memory that `request` needs, like [`Self::reserve_beside`] with nothing
    /// pinned. If movable data is in the way in scratch, `mover` is asked to move it out.
    pub fn reserve(
        memory: &'static Memory,
        request: Request<'a>,
        mover: &mut dyn Mover,
    ) -> Result<Self, LoadError> {
        Self::reserve_beside(memory, request, &SpanSet::default(), mover)
    }

    /// Writes the kernel from its `file`, the initrd and the parameters. The successor is told
    /// nothing about UEFI; [`Self::try_fill_with`] does that.
    pub fn try_fill(self, file: &dyn Source, initrd: &dyn Source) -> Result<Loaded, LoadError> {
        self.try_fill_with(file, initrd, &EfiState::default())
    }
}

impl Loaded {
    /// The physical address at which the successor will find its initrd.
    pub fn initrd(&self) -> u64 {
        self.initrd_in_place.map_or(self.segments[1].place.addr(), |(addr, _)| addr)
    }

    /// Seals `outgoing`, and starts the successor with it. This is harder to get wrong than
    /// [`Self::jump`], because it checks that the successor was loaded with this very handover. It
    /// returns only with an error, and then nothing is lost.
    ///
    /// # Safety
    /// 1. The terms of [`Self::jump`] hold.
    #[cfg(target_arch = "x86_64")]
    pub unsafe fn hand_over(
        &mut self,
        outgoing: &mut baton_kho::Outgoing,
    ) -> Result<core::convert::Infallible, crate::JumpError> {
        if self.handover != Some(outgoing.handover()) {
            return Err(crate::JumpError::OtherHandover);
        }
        outgoing.seal()?;
        // SAFETY: the caller's promises are passed on.
        Err(unsafe { self.enter(false) })
    }
}
