//! Zeroing, while there is nothing else to do, the place where the next successor's code will lie.
//!
//! An earlier kernel has usually run there. An emulator still holds its translation of that code, and
//! searches it at every write, which would take most of a load's time. Nothing else depends on this.

use baton_mem::{Memory, PAGE_SIZE, Span};

use crate::arch::layout;

/// The lowest address at which a Baton is loaded.
const LOWEST: u64 = 1 << 20;

#[derive(Default)]
pub struct Scrub {
    pages_done: u64,
}

impl Scrub {
    /// Zeroes one more page, so that a key never waits long, and says whether it has.
    pub fn step(&mut self, memory: &'static Memory) -> bool {
        if self.pages_done == layout::code().pages() {
            return false;
        }
        // The successor is most likely a kernel like this one, for which a load asks the same.
        let (footprint, within) = (layout::image().bytes(), Span::from_addr(LOWEST));
        let Ok(mut room) = memory.alloc_scratch(footprint, PAGE_SIZE, within, &mut ()) else {
            self.pages_done = layout::code().pages();
            return false;
        };
        room[(self.pages_done * PAGE_SIZE) as usize..][..PAGE_SIZE as usize].fill(0);
        self.pages_done += 1;
        true
    }
}
