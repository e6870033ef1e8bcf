//! Letting somebody keep track of where the parts of a handover are.
//!
//! A kernel that crashes leaves no sealed handover, and its root FDT may be half written. Its radix
//! trees are sound at every instruction, though. So recovery listens to both handovers, and keeps
//! the roots of their trees and their lists of subtrees in a place that the next kernel finds.

use alloc::boxed::Box;
use core::slice;

use baton_mem::Frame;

use crate::incoming::Incoming;
use crate::outgoing::Outgoing;
use crate::radix::RadixTree;
use crate::root::Subtree;

/// Is called with the root of a handover's radix tree and with its subtrees whenever they change.
/// It may be told of a subtree whose blob the tree does not list, and has to ignore that one.
pub type ChangeListener = Box<dyn Fn(Option<Frame>, &[Subtree]) + Send + Sync>;

impl Outgoing {
    /// From now on `listener` is told of each change to the subtrees.
    pub fn set_listener(&mut self, listener: ChangeListener) {
        self.extras.listener = Some(listener);
    }

    pub(crate) fn tell_listener(&self, subtrees: &[Subtree]) {
        if let Some(listener) = &self.extras.listener {
            listener(Some(self.tree().root()), subtrees);
        }
    }

    /// Tells of a subtree before its blob is preserved, so that a crash in between leaves no block
    /// without a name.
    pub(crate) fn tell_listener_in_advance(&self, subtree: &Subtree) {
        self.tell_listener(&[self.subtrees(), slice::from_ref(subtree)].concat());
    }
}

impl Incoming {
    /// Has `listener` told before the tree is freed. It returns the root of that tree.
    pub fn set_listener(&mut self, listener: ChangeListener) -> Option<Frame> {
        self.listener = Some(listener);
        self.tree.as_ref().map(RadixTree::root)
    }

    pub(crate) fn tell_listener_of_end(&self) {
        if let Some(listener) = &self.listener {
            listener(None, &[]);
        }
    }
}
