//! Shorter ways to call the loader.

use baton_mem::{Memory, Mover, SpanSet};

use crate::firmware::EfiState;
use crate::loader::{LoadError, Loaded, Request, Room};
use crate::source::Source;

impl<'a> Room<'a> {
    /// Allocates all that `request` needs. `mover` owns the movable data that may be in the way.
    pub fn reserve(
        memory: &'static Memory,
        request: Request<'a>,
        mover: &mut dyn Mover,
    ) -> Result<Self, LoadError> {
        Self::reserve_beside(memory, request, &SpanSet::default(), mover)
    }

    /// Writes the kernel from its `file`, the initrd and the parameters.
    pub fn try_fill(self, file: &dyn Source, initrd: &dyn Source) -> Result<Loaded, LoadError> {
        self.try_fill_with(file, initrd, &EfiState::default())
    }
}

impl Loaded {
    /// The address of its initrd.
    pub fn initrd(&self) -> u64 {
        self.initrd_in_place.map_or(self.segments[1].place.addr(), |(addr, _)| addr)
    }

    /// Seals `outgoing`, and starts the successor with it. It returns only with an error, and then
    /// nothing is lost.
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
