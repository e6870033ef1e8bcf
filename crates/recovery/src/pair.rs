//! A value that changes in one instruction, however large it is.
//!
//! A crash can come in the middle of writing a large value, and the next kernel must never see half
//! of one. So there are two copies. The new value goes into the spare copy, and then a write to a
//! single word makes that copy the current one.

use core::sync::atomic::{Ordering, compiler_fence};

use zerocopy::FromBytes;

/// Two copies of a `T`, of which one is current.
#[derive(FromBytes)]
#[repr(C)]
pub struct Pair<T> {
    /// The lowest bit of this word is the index of the current copy.
    current: u64,
    copies: [T; 2],
}

impl<T> Pair<T> {
    /// The offset of the first copy. The word that chooses between the copies is at offset 0.
    pub const FIRST: usize = core::mem::offset_of!(Self, copies);

    /// The current copy.
    pub fn get(&self) -> &T {
        &self.copies[self.index()]
    }

    /// Which of the two copies is current: 0 or 1.
    pub fn index(&self) -> usize {
        (self.current & 1) as usize
    }

    /// Calls `write` with the spare copy and the current one, and then makes the spare copy
    /// current.
    pub fn switch(&mut self, write: impl FnOnce(&mut T, &T)) {
        let [first, second] = &mut self.copies;
        if self.current & 1 == 0 {
            write(second, first)
        } else {
            write(first, second)
        }
        // Only a later kernel reads the pair, so the compiler would be free to reorder these writes
        // or to leave them out. It has to assume that the empty `asm!` reads the whole copy.
        // SAFETY: the `asm!` does nothing, and the pointer to the word comes from a reference.
        unsafe {
            core::arch::asm!("/* {} */", in(reg) &raw const self.copies, options(nostack));
            core::ptr::write_volatile(&mut self.current, self.current ^ 1);
        }
        compiler_fence(Ordering::SeqCst);
    }
}
