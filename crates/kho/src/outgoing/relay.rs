//! Passing on what came in, and what nobody here has restored.
//!
//! A handover may hold data of a subsystem that this kernel does not have. Linux loses such data at
//! the next kexec. Baton can *relay* it: every block that is still in the incoming tree is entered
//! in the outgoing one, and every name that is left is entered in the outgoing FDT. That takes no
//! knowledge of the data's format, so the data reaches a later kernel that understands it.

use alloc::vec::Vec;
use core::ops::ControlFlow;

use baton_mem::{Memory, Ram};

use super::Outgoing;
use crate::error::{Error, Rejected};
use crate::incoming::Incoming;
use crate::preserved::{Blocks, Preserved, Visit};
use crate::root::Subtree;

impl Outgoing {
    /// Passes on every block and subtree of `incoming` that nobody has claimed, untouched.
    #[expect(clippy::result_large_err, reason = "success is as large")]
    pub fn relay(&mut self, incoming: Incoming) -> Result<Preserved<Incoming>, Rejected<Incoming>> {
        self.attempt(|outgoing| {
            let relayed = outgoing.preserve(incoming)?;
            let mut subtrees: Vec<Subtree> = relayable(relayed.get()).cloned().collect();
            // A blob from Linux has no checksum yet. It gets one now, since nobody will write to it.
            for subtree in subtrees.iter_mut().filter(|subtree| subtree.checksum.is_none()) {
                subtree.checksum = Some(outgoing.checksum_in_memory(subtree));
            }
            match outgoing.add_subtrees(&subtrees) {
                Ok(()) => Ok(relayed),
                Err(error) => Err(Rejected { error, value: outgoing.unpreserve(relayed) }),
            }
        })
    }

    /// Undoes [`Self::relay`]. It panics if the handle is from another `Outgoing`.
    pub fn unrelay(&mut self, relayed: Preserved<Incoming>) -> Incoming {
        assert_eq!(relayed.owner, self.id, "another handover has preserved this");
        self.remove_where(&|listed| {
            relayable(relayed.get()).any(|it| it.name == listed.name && it.addr == listed.addr)
        });
        self.unpreserve(relayed)
    }
}

/// The subtrees that a relay passes on. One whose blob is not preserved has nothing to pass on.
fn relayable(incoming: &Incoming) -> impl Iterator<Item = &Subtree> {
    let withheld = incoming.withheld.hull();
    let is_withheld = move |it: &Subtree| it.span().and_then(|it| it.overlap(withheld)).is_some();
    incoming.subtrees().filter(move |subtree| incoming.holds(subtree) && !is_withheld(subtree))
}

impl Blocks for Incoming {
    fn home(&self) -> &'static Memory {
        self.memory()
    }

    fn for_each_set(&self, _: &Ram, visit: Visit<'_>) -> ControlFlow<Error> {
        let withheld = self.withheld;
        self.walk_unclaimed(|set| {
            let is_near = (set.order(), set.window()) == (withheld.order(), withheld.window());
            visit(if is_near { set.and(!withheld.mask()) } else { set })
        })
    }
}
