//! A bitmap that finds its smallest aligned run of set bits of at least a given length.
//!
//! A set bit is free. An aligned run of `2^r` bits is a block of *rank* `r`, and its *buddy* is the
//! other half of the block of the next rank. No block crosses a word. With the lowest bit first:
//!
//! ```text
//! word      1 1 1 1  0 1 1 1
//! rank 2    x                    bits 0 to 3
//! rank 1                 x       bits 6 and 7: their buddy is partly in use
//! rank 0               x         bit 5: its buddy is in use
//! ```

use core::{array, mem};

use zerocopy::IntoBytes;

use super::bitset::{BitSet, split_off};

/// A word holds blocks of 1, 2, 4, ... 64 bits.
const RANKS: usize = 7;
/// Bit positions at which a block of each rank may start.
pub(crate) const STARTS: [u64; RANKS] = [
    u64::MAX,
    0x5555_5555_5555_5555,
    0x1111_1111_1111_1111,
    0x0101_0101_0101_0101,
    0x0001_0001_0001_0001,
    0x0000_0001_0000_0001,
    1,
];

/// For each rank, a bit at the start of each free block of `word` whose buddy is not wholly free.
#[inline]
fn free_blocks(word: u64) -> [u64; RANKS] {
    let mut blocks = [0; RANKS];
    // A bit at the start of every free block of the present rank, be its buddy free or not.
    let mut free = word;
    for rank in 0..RANKS - 1 {
        let len = 1 << rank;
        // Shifting by one block lays each upper buddy over its lower one.
        let lower_of_free_pair = free & (free >> len) & STARTS[rank + 1];
        let upper_of_free_pair = lower_of_free_pair << len;
        blocks[rank] = free & !(lower_of_free_pair | upper_of_free_pair);
        // A free pair is a free block of the next rank.
        free = lower_of_free_pair;
    }
    blocks[RANKS - 1] = free;
    blocks
}

/// Bit `r` is set if `word` holds a free block of just rank `r`.
#[inline]
fn ranks_in(word: u64) -> u32 {
    // In fragmented memory, most words have no two free buddies.
    if word & (word >> 1) & STARTS[1] == 0 {
        return (word != 0).into();
    }
    let blocks = free_blocks(word);
    (0..RANKS).fold(0, |ranks, rank| ranks | u32::from(blocks[rank] != 0) << rank)
}

/// The bits of a block that starts at bit 0.
pub(crate) fn block_mask(rank: u32) -> u64 {
    u64::MAX >> (64 - (1 << rank))
}

pub(crate) struct Tier<'a> {
    pub words: &'a mut [u64],
    /// A byte for each word: what [`ranks_in`] says of it.
    ranks_of: &'a mut [u8],
    /// For each rank, the words that hold a free block of just that rank.
    free_lists: [BitSet<'a>; RANKS],
    /// Bit `r` is set if any word holds a free block of just rank `r`.
    pub ranks: u32,
}

impl<'a> Tier<'a> {
    pub fn words_needed(words: usize) -> usize {
        words + words.div_ceil(8) + RANKS * BitSet::words_needed(words)
    }

    pub fn new(words: usize, zeroed: &mut &'a mut [u64]) -> Self {
        let free_lists = array::from_fn(|_| BitSet::new(words, zeroed));
        let ranks_of = split_off(zeroed, words.div_ceil(8)).as_mut_bytes();
        Self { words: split_off(zeroed, words), ranks_of, free_lists, ranks: 0 }
    }

    /// A word changes only here and in [`Self::set_run`], so the index cannot fall behind.
    pub fn set(&mut self, index: usize, word: u64) {
        let ranks = ranks_in(word) as u8;
        // The ranks that the word has gained or lost.
        let mut changed = u32::from(mem::replace(&mut self.ranks_of[index], ranks) ^ ranks);
        self.words[index] = word;
        while changed != 0 {
            let rank = changed.trailing_zeros();
            changed ^= 1 << rank;
            self.toggle_listed(rank as usize, index, 1 << (index % 64));
        }
    }

    /// Sets the words from `first` on, which all lie in one aligned group of 64.
    pub fn set_run(&mut self, first: usize, words: &[u64]) {
        let (mut flips, mut last) = ([0; RANKS], (0, 0));
        let old = self.words[first..].iter_mut().zip(&mut self.ranks_of[first..]);
        for (bit, ((slot, ranks), &word)) in (first % 64..).zip(old.zip(words)) {
            // A long run is mostly the same word again and again.
            if word != last.0 {
                last = (word, ranks_in(word) as u8);
            }
            let mut changed = mem::replace(ranks, last.1) ^ last.1;
            *slot = word;
            while changed != 0 {
                flips[changed.trailing_zeros() as usize] |= 1 << bit;
                changed &= changed - 1;
            }
        }
        for (rank, flips) in flips.into_iter().enumerate().filter(|(_, flips)| *flips != 0) {
            self.toggle_listed(rank, first, flips);
        }
    }

    #[inline(always)]
    fn toggle_listed(&mut self, rank: usize, index: usize, mask: u64) {
        let list = &mut self.free_lists[rank];
        list.toggle(index, mask);
        self.ranks = self.ranks & !(1 << rank) | u32::from(!list.is_empty()) << rank;
    }

    /// Cuts `2^rank` bits from the smallest free block that has them, and says where.
    #[inline]
    pub fn take(&mut self, rank: u32) -> Option<u64> {
        let large_enough = self.ranks & u32::MAX << rank;
        // With no such rank this is 32, for which there are no free_lists.
        let source = large_enough.trailing_zeros() as usize;
        let index = self.free_lists.get_mut(source)?.first();
        let word = self.words[index];
        let bit = free_blocks(word)[source].trailing_zeros();
        self.set(index, word & !(block_mask(rank) << bit));
        Some(index as u64 * 64 + u64::from(bit))
    }

    pub fn index_is_exact(&self) -> bool {
        self.free_lists.iter().enumerate().all(|(rank, free_lists)| {
            let listed = |(index, word): (usize, &u64)| {
                u32::from(self.ranks_of[index]) == ranks_in(*word)
                    && free_lists.contains(index) == (ranks_in(*word) >> rank & 1 != 0)
            };
            free_lists.is_empty() == (self.ranks >> rank & 1 == 0)
                && self.words.iter().enumerate().all(listed)
        })
    }
}
