//! Giving back scratch that has grown for a large successor.

use anyhow::{Result, ensure};

use crate::participant::ParticipantList;
use crate::update::Update;

impl<R: ParticipantList, S> Update<R, S> {
    /// Whether the start has ended, and no successor is loaded.
    pub fn is_serving(&self) -> bool {
        !self.is_starting() && self.loaded().is_none()
    }

    /// Keeps only the first `count` scratch regions. See [`baton_mem::Memory::shrink_scratch`].
    pub fn shrink_scratch(&mut self, count: usize) -> Result<()> {
        self.begin();
        ensure!(self.handovers().refusal().is_none(), "rescue mode has no other memory");
        ensure!(self.is_serving(), "a successor lies there: use `kexec unload` first");
        ensure!(self.handovers().memory().shrink_scratch(count), "scratch has not grown");
        self.data.revert_to(None);
        // If memory is too short, a load will say so.
        let _ = self.data.preserve_always();
        Ok(())
    }
}
