//! Telling somebody outside a handover where its parts are. Only [`salvage`](crate::salvage) needs it.

use alloc::boxed::Box;

use baton_mem::Frame;

use crate::root::Subtree;

/// Is told the root of a handover's tree and its subtrees when they change, so that they can be
/// found after a crash.
pub type Witness = Box<dyn Fn(Option<Frame>, &[Subtree]) + Send + Sync>;

/// A handover's witness, if it has one.
#[derive(Default)]
pub(crate) struct Audience(pub Option<Witness>);

impl Audience {
    pub fn tell(&self, tree: Option<Frame>, subtrees: &[Subtree]) {
        if let Some(witness) = &self.0 {
            witness(tree, subtrees);
        }
    }
}
