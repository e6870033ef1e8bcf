//! A bitmap that can find a free block of a given size without searching.
//!
//! The buddy allocator has two bitmaps, in which a bit stands for one page or for 64. Both have to
//! find the smallest aligned run of set bits that is long enough, and a [`Tier`] does that for
//! either. A set bit is free. An aligned run of `2^r` bits is a block of *rank* `r`; it is not
//! called an order because a bit need not be a page. No block crosses a word. A block's *buddy* is
//! the other half of the block of the next rank.
//!
//! A free block counts only at its largest rank, that is, when its buddy is not wholly free. For
//! example, with the lowest bit first:
//!
//! ```text
//! word      1 1 1 1  0 1 1 1
//! rank 2    x                    bits 0 to 3
//! rank 1                 x       bits 6 and 7: their buddy is partly in use
//! rank 0               x         bit 5: its buddy is in use
//! ```
//!
//! For each rank, a *free list* records which words hold such a block. The lists are derived from
//! the words, and are updated whenever a word changes.

use core::{array, mem};

use zerocopy::IntoBytes;

use super::bitset::{BitSet, split_off};

/// The number of ranks: a word holds blocks of 1, 2, 4, ... 64 bits.
const RANKS: usize = 7;
/// For each rank, a mask of the bit positions at which a block of that rank may start.
pub(crate) const STARTS: [u64; RANKS] = [
    u64::MAX,
    0x5555_5555_5555_5555,
    0x1111_1111_1111_1111,
    0x0101_0101_0101_0101,
    0x0001_0001_0001_0001,
    0x0000_0001_0000_0001,
    1,
];

/// For each rank, a mask with a bit at the start of each free block of `word` whose buddy is not
/// wholly free.
#[inline]
fn free_blocks(word: u64) -> [u64; RANKS] {
    let mut blocks = [0; RANKS];
    // `free` has a bit at the start of every free block of the present rank, whether or not its
    // buddy is free too.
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

/// A mask in which bit `r` is set if [`free_blocks`] finds a block of rank `r` in `word`.
#[inline]
fn ranks_in(word: u64) -> u32 {
    // This shortcut is for fragmented memory, where most words have no two free buddies.
    if word & (word >> 1) & STARTS[1] == 0 {
        return (word != 0).into();
    }
    let blocks = free_blocks(word);
    (0..RANKS).fold(0, |ranks, rank| ranks | u32::from(blocks[rank] != 0) << rank)
}

/// The mask of a block of `rank` that starts at bit 0.
pub(crate) fn block_mask(rank: u32) -> u64 {
    u64::MAX >> (64 - (1 << rank))
}

/// A bitmap together with its free lists.
pub(crate) struct Tier<'a> {
    /// The bitmap. Change it only with [`Self::set`] or [`Self::set_run`], which keep the other
    /// fields up to date.
    pub words: &'a mut [u64],
    /// The result of [`ranks_in`] for each word, kept so that a change need not compute it again.
    ranks_of: &'a mut [u8],
    /// For each rank, the indexes of the words that hold a free block of exactly that rank.
    free_lists: [BitSet<'a>; RANKS],
    /// Bit `r` is set if the free list of rank `r` is not empty.
    pub ranks: u32,
}

impl<'a> Tier<'a> {
    /// How many words of metadata a tier needs whose bitmap has `words` words.
    pub fn words_needed(words: usize) -> usize {
        words + words.div_ceil(8) + RANKS * BitSet::words_needed(words)
    }

    /// Builds a tier with no free bit, in memory that it splits off the front of `zeroed`.
    pub fn new(words: usize, zeroed: &mut &'a mut [u64]) -> Self {
        let free_lists = array::from_fn(|_| BitSet::new(words, zeroed));
        let ranks_of = split_off(zeroed, words.div_ceil(8)).as_mut_bytes();
        Self { words: split_off(zeroed, words), ranks_of, free_lists, ranks: 0 }
    }

    /// Replaces the word at `index`, and updates the free lists.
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

    /// Replaces the words from index `first` on. They must all lie in one aligned run of 64 words,
    /// so that each free list changes in only one of its own words.
    pub fn set_run(&mut self, first: usize, words: &[u64]) {
        // For each rank, `flips` gets a bit for each word that enters or leaves its free list.
        let (mut flips, mut last) = ([0; RANKS], (0, 0));
        let old = self.words[first..].iter_mut().zip(&mut self.ranks_of[first..]);
        for (bit, ((slot, ranks), &word)) in (first % 64..).zip(old.zip(words)) {
            // A long run mostly repeats one word, so `last` keeps the latest word and its ranks.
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

    /// Changes the free list of `rank` as [`BitSet::toggle`] does, and keeps `ranks` up to date.
    #[inline(always)]
    fn toggle_listed(&mut self, rank: usize, index: usize, mask: u64) {
        let list = &mut self.free_lists[rank];
        list.toggle(index, mask);
        self.ranks = self.ranks & !(1 << rank) | u32::from(!list.is_empty()) << rank;
    }

    /// Takes `2^rank` bits from the smallest free block that is large enough, and returns the
    /// position of the first bit.
    #[inline]
    pub fn take(&mut self, rank: u32) -> Option<u64> {
        let large_enough = self.ranks & u32::MAX << rank;
        // If no block is large enough, this is 32, and the lookup of its free list fails.
        let source = large_enough.trailing_zeros() as usize;
        let index = self.free_lists.get_mut(source)?.first();
        let word = self.words[index];
        let bit = free_blocks(word)[source].trailing_zeros();
        self.set(index, word & !(block_mask(rank) << bit));
        Some(index as u64 * 64 + u64::from(bit))
    }

    /// Whether the free lists and the recorded ranks agree with the bitmap.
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
