//! Counting the open files, of which a program can have fewer than the server has clients.

use std::rc::Rc;

pub struct Slots {
    limit: usize,
    taken: Rc<()>,
}

/// The right to keep one file open, which ends when this is dropped.
pub struct Slot {
    _count: Rc<()>,
}

impl Slots {
    pub fn new(limit: usize) -> Self {
        Self { limit, taken: Rc::default() }
    }

    pub fn take(&self) -> Option<Slot> {
        (Rc::strong_count(&self.taken) <= self.limit).then(|| Slot { _count: self.taken.clone() })
    }
}
