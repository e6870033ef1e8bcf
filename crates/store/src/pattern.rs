//! The content of `fill`: a pseudo-random stream that a test can compute for itself.

/// The SplitMix64 stream of a seed, as little-endian bytes.
#[derive(Clone, Debug)]
pub struct Pattern(u64);

impl Pattern {
    /// The start of the stream for `seed`.
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    /// Writes the next bytes. Only the last call may have a length that is no multiple of 8.
    pub fn fill(&mut self, bytes: &mut [u8]) {
        let (words, rest) = bytes.as_chunks_mut();
        for word in words.iter_mut() {
            *word = self.next_word();
        }
        if !rest.is_empty() {
            rest.copy_from_slice(&self.next_word()[..rest.len()]);
        }
    }

    #[inline]
    fn next_word(&mut self) -> [u8; 8] {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31).to_le_bytes()
    }
}
