//! Content for test files.
//!
//! To show that a large file has survived a kexec, a test has to know what is in it. The shell's
//! `fill` command writes this pseudo-random stream, which the test can compute again from the seed.

/// The SplitMix64 stream of a seed, as little-endian bytes.
#[derive(Clone, Debug)]
pub struct Pattern(u64);

impl Pattern {
    /// The start of the stream for `seed`.
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    /// Fills `bytes` with the next part of the stream. The stream advances in words of 8 bytes, so
    /// the length has to be a multiple of 8 in every call but the last.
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
