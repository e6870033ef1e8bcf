//! A checksum that is cheap enough for the time between two kernels.
//!
//! A new kernel verifies the metadata of a handover before it serves anybody, so the cost of the
//! checksum adds to the blackout. This one takes three instructions for each 64-bit word, where a
//! table-driven CRC takes that many for each byte.

/// A running checksum of 64-bit words. It guards against accidents, not against forgery.
///
/// A change to any one word always changes the result. That is because each step consists of an
/// XOR, a multiplication by an odd number and a rotation, and none of those maps two different
/// values to the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checksum(u64);

const ODD_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

impl Default for Checksum {
    fn default() -> Self {
        Self(ODD_MULTIPLIER)
    }
}

impl Checksum {
    /// The checksum of `bytes` alone.
    pub fn of(bytes: &[u8]) -> u64 {
        let mut sum = Self::default();
        sum.add_bytes(bytes);
        sum.get()
    }

    /// Adds one word.
    #[inline]
    pub fn add(&mut self, word: u64) {
        self.0 = (self.0 ^ word).wrapping_mul(ODD_MULTIPLIER).rotate_left(29);
    }

    /// Adds the whole little-endian words of `bytes`, then the leftover bytes as one more word,
    /// then the length.
    pub fn add_bytes(&mut self, bytes: &[u8]) {
        let (words, rest) = bytes.as_chunks::<8>();
        for word in words {
            self.add(u64::from_le_bytes(*word));
        }
        self.add(rest.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)));
        self.add(bytes.len() as u64);
    }

    /// The checksum of all that has been added so far.
    pub fn get(self) -> u64 {
        self.0
    }
}
