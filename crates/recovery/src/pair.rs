//! A value that changes in one instruction, however large it is.
#![forbid(unsafe_code)]

use core::hint::black_box;

use zerocopy::FromBytes;

/// Two copies of a `T`, of which one counts.
#[derive(FromBytes)]
#[repr(C)]
pub struct Pair<T> {
    /// Its lowest bit says which.
    current: u64,
    copies: [T; 2],
}

impl<T> Pair<T> {
    /// Where the first copy lies. The word that chooses lies at 0.
    pub const FIRST: usize = core::mem::offset_of!(Self, copies);

    /// The copy that counts.
    pub fn get(&self) -> &T {
        &self.copies[(self.current & 1) as usize]
    }

    /// Lets `write` fill the other copy, given the present one, and then makes that count.
    pub fn switch(&mut self, write: impl FnOnce(&mut T, &T)) {
        let [first, second] = &mut self.copies;
        if self.current & 1 == 0 {
            write(second, first)
        } else {
            write(first, second)
        }
        // Only a later kernel reads all this, so the compiler has to be kept from reordering it.
        black_box(&mut *self).current ^= 1;
        black_box(self);
    }
}
