//! Counting the blocks of a radix tree, so that a user can see what a handover holds.

use core::fmt;

use baton_mem::{BlockSet, Order, PAGE_SIZE, Size};

/// How many blocks of each order a tree holds. It prints as a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Census {
    /// The number of blocks of each order.
    pub blocks: [u64; Order::COUNT],
    /// The number of pages that the tree itself takes.
    pub nodes: u64,
}

impl Default for Census {
    fn default() -> Self {
        Self { blocks: [0; Order::COUNT], nodes: 0 }
    }
}

impl Census {
    #[inline]
    pub(crate) fn count(&mut self, set: BlockSet) {
        self.blocks[set.order().get() as usize] += u64::from(set.mask().count_ones());
    }

    /// The orders that occur, each with its number of blocks.
    pub fn orders(&self) -> impl Iterator<Item = (Order, u64)> + '_ {
        (0..).map_while(Order::new).zip(self.blocks).filter(|(_, blocks)| *blocks > 0)
    }

    /// Bit `n` is set if order `n` occurs.
    pub(crate) fn order_bits(&self) -> u64 {
        self.orders().map(|(order, _)| 1 << order.get()).sum()
    }

    /// The number of pages in all blocks.
    pub fn pages(&self) -> u64 {
        self.orders().map(|(order, blocks)| blocks * order.pages()).sum()
    }
}

impl fmt::Display for Census {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (order, blocks) in self.orders() {
            writeln!(f, "order {order:>2}: {blocks:>7} x {}", Size(order.bytes()))?;
        }
        writeln!(
            f,
            "{} KiB preserved, in a tree of {} pages",
            self.pages() * PAGE_SIZE / 1024,
            self.nodes
        )
    }
}
