//! The data structure of a free list: a set of small numbers that finds its lowest member quickly.
//!
//! A linked list would need two pointers for each entry, and a plain bitmap would have to be
//! searched. So the bitmap has two smaller ones above it that say where to look, and finding a
//! member takes one step on each of the three levels.

/// A set of numbers as three levels of bitmap. Bit `n` of `bottom` is set if `n` is a member. Bit
/// `n` of each higher level is set if word `n` of the level below it is not zero.
pub(crate) struct BitSet<'a> {
    bottom: &'a mut [u64],
    middle: &'a mut [u64],
    top: &'a mut [u64],
    /// Where the search in `top` starts. All words before this index are zero.
    lowest: usize,
    /// How many words of `bottom` are not zero.
    used_words: usize,
}

impl<'a> BitSet<'a> {
    /// How many words a set needs for the numbers below `capacity`.
    pub fn words_needed(capacity: usize) -> usize {
        Self::level_sizes(capacity).iter().sum()
    }

    /// Builds an empty set, in memory that it splits off the front of `zeroed`.
    pub fn new(capacity: usize, zeroed: &mut &'a mut [u64]) -> Self {
        let [bottom, middle, top] =
            Self::level_sizes(capacity).map(|words| split_off(zeroed, words));
        Self { bottom, middle, top, lowest: 0, used_words: 0 }
    }

    fn level_sizes(capacity: usize) -> [usize; 3] {
        [6, 12, 18].map(|shift| capacity.div_ceil(1 << shift))
    }

    pub fn is_empty(&self) -> bool {
        self.used_words == 0
    }

    pub fn contains(&self, n: usize) -> bool {
        self.bottom[n >> 6] & bit(n) != 0
            && self.middle[n >> 12] & bit(n >> 6) != 0
            && self.top[n >> 18] & bit(n >> 12) != 0
    }

    /// Flips the bits of `mask` in the word of `bottom` that holds the number `n`. Each number that
    /// they stand for is added if it was absent, and removed if it was present. `mask` must not be
    /// 0.
    #[inline]
    pub fn toggle(&mut self, n: usize, mask: u64) {
        let old = self.bottom[n >> 6];
        let new = old ^ mask;
        self.bottom[n >> 6] = new;
        // The level above changes only if this word has become zero, or has stopped being zero.
        if old != 0 && new != 0 {
            return;
        }
        self.used_words = if old == 0 { self.used_words + 1 } else { self.used_words - 1 };
        let old = self.middle[n >> 12];
        let new = old ^ bit(n >> 6);
        self.middle[n >> 12] = new;
        if old == 0 || new == 0 {
            self.top[n >> 18] ^= bit(n >> 12);
            self.lowest = self.lowest.min(n >> 18);
        }
    }

    /// The lowest member. The set must not be empty.
    #[inline]
    pub fn first(&mut self) -> usize {
        while self.top[self.lowest] == 0 {
            self.lowest += 1;
        }
        let below = |level: &[u64], word: usize| word * 64 + level[word].trailing_zeros() as usize;
        below(self.bottom, below(self.middle, below(self.top, self.lowest)))
    }
}

/// The mask of bit `n` of a bitmap within its word.
fn bit(n: usize) -> u64 {
    1 << (n % 64)
}

/// Returns the first `words` words of `storage`, and leaves the rest in `storage`.
pub(crate) fn split_off<'a>(storage: &mut &'a mut [u64], words: usize) -> &'a mut [u64] {
    storage.split_off_mut(..words).expect("metadata is as large as `metadata_words` says")
}
