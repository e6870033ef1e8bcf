//! Taking blocks out of a handover, each at most once.
//!
//! The code that checks a subsystem's data claims each block that the data points to. A claim fails for
//! a block that was not preserved, and for one that is named twice, which is how a cycle shows. That
//! code is written against the trait [`Claims`], so that it can really take the blocks from an
//! [`Incoming`](crate::Incoming) handover, or only try that in a `DryRun`.

use baton_mem::{Block, BlockSet, Frame, Order, Span};

use crate::error::{Error, Violation};

/// The preserved blocks that nobody has taken yet.
pub trait Claims {
    /// Takes the blocks of `set` if they are all there, and says whether they were.
    fn claim(&mut self, set: BlockSet) -> Result<bool, Error>;

    /// Takes `span`, in whatever blocks the predecessor recorded it. If it finds no block at some
    /// page it stops there and returns that page.
    fn claim_span(&mut self, mut span: Span) -> Result<Option<Frame>, Error> {
        'rest: while let Some(largest) = Block::first_in(span) {
            for order in largest.order().downwards() {
                if self.claim(Block::around(span.start(), order).into())? {
                    span = span.split_at(order.pages()).1;
                    continue 'rest;
                }
            }
            return Ok(Some(span.start()));
        }
        Ok(None)
    }

    /// Checks the pointer `addr`, and takes the `2^order` pages that it leads to. An error calls
    /// those pages `what`.
    fn claim_pointer(
        &mut self,
        what: &'static str,
        addr: u64,
        order: Order,
    ) -> Result<Block, Error> {
        let frame = Violation::check_pointer(what, addr)?;
        let block = Block::new(frame, order).ok_or(Violation::Misaligned(what, addr))?;
        match self.claim_span(block.span())? {
            None => Ok(block),
            Some(_) => Err(Violation::NotPreserved(what, addr).into()),
        }
    }
}
