//! The sorted sequence of records, in leaves of one page. No leaf is empty.
#![forbid(unsafe_code)]

use alloc::vec::Vec;
use core::iter;

use baton_mem::{AllocError, Memory, Movable, Order, Pool};
use zerocopy::FromBytes;

use crate::format::{LEAF_CAPACITY, Leaf, Record};

/// The place of a record, or the end. Any change to the index outdates it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    leaf: usize,
    offset: usize,
}

#[derive(Default)]
pub(crate) struct Index {
    pub leaves: Vec<Movable>,
}

impl Index {
    fn leaf(&self, index: usize) -> &Leaf {
        Leaf::ref_from_bytes(&self.leaves[index]).expect("a leaf is a page")
    }

    pub fn leaf_mut(&mut self, index: usize) -> &mut Leaf {
        Leaf::mut_from_bytes(&mut self.leaves[index]).expect("a leaf is a page")
    }

    fn used(&self, leaf: usize) -> usize {
        self.leaf(leaf).records().len()
    }

    pub fn get(&self, at: Cursor) -> Option<Record<'_>> {
        self.leaves.get(at.leaf)?;
        Record::parse(&self.leaf(at.leaf).records()[at.offset..])
    }

    /// The place `count` records after `at`.
    pub fn skip(&self, at: Cursor, count: usize) -> Cursor {
        self.walk(at).take(count).last().map_or(at, |(at, record)| self.after(at, record.size()))
    }

    fn after(&self, at: Cursor, bytes: usize) -> Cursor {
        match at.offset + bytes {
            offset if offset < self.used(at.leaf) => Cursor { offset, ..at },
            _ => Cursor { leaf: at.leaf + 1, offset: 0 },
        }
    }

    /// The records from `at` on, each with its place.
    pub fn walk(&self, mut at: Cursor) -> impl Iterator<Item = (Cursor, Record<'_>)> + Clone {
        iter::from_fn(move || {
            let (here, record) = (at, self.get(at)?);
            at = self.after(at, record.size());
            Some((here, record))
        })
    }

    pub fn records(&self, at: Cursor) -> impl Iterator<Item = Record<'_>> + Clone {
        self.walk(at).map(|(_, record)| record)
    }

    /// The first record whose name is not less than `name`.
    pub fn seek(&self, name: &[u8]) -> Cursor {
        let starts_before = |page: &Movable| {
            Leaf::ref_from_bytes(page).is_ok_and(|leaf| {
                Record::parse(leaf.records()).is_some_and(|first| first.name < name)
            })
        };
        let start = Cursor {
            leaf: self.leaves.partition_point(starts_before).saturating_sub(1),
            offset: 0,
        };
        let found = self.walk(start).find(|(_, record)| record.name >= name);
        found.map_or(Cursor { leaf: self.leaves.len(), offset: 0 }, |(at, _)| at)
    }

    /// Inserts `record` before the one at `at`, and returns the place after it.
    pub fn insert(
        &mut self,
        mut at: Cursor,
        record: Record<'_>,
        memory: &'static Memory,
        pool: Pool,
    ) -> Result<Cursor, AllocError> {
        let size = record.size();
        let fits = |index: &Self, leaf: usize| index.used(leaf) + size <= LEAF_CAPACITY;
        if at.offset == 0 && at.leaf > 0 && fits(self, at.leaf - 1) {
            at = Cursor { leaf: at.leaf - 1, offset: self.used(at.leaf - 1) };
        } else if at.leaf == self.leaves.len() {
            self.add_leaf(at.leaf, memory, pool)?;
        } else if !fits(self, at.leaf) {
            let places = self.walk(Cursor { offset: 0, ..at }).map(|(place, _)| place.offset);
            let middle =
                places.take_while(|offset| *offset <= LEAF_CAPACITY / 2).last().unwrap_or(0);
            self.add_leaf(at.leaf + 1, memory, pool)?;
            self.move_records(at.leaf, middle, at.leaf + 1);
            if at.offset > middle {
                at = Cursor { leaf: at.leaf + 1, offset: at.offset - middle };
            }
        }
        let used = self.used(at.leaf);
        let leaf = self.leaf_mut(at.leaf);
        leaf.body.copy_within(at.offset..used, at.offset + size);
        record.write_to(&mut leaf.body[at.offset..]);
        leaf.head.used += size as u64;
        Ok(self.after(at, size))
    }

    /// Removes the record at `at`, and returns the place of the next. It allocates nothing.
    pub fn remove(&mut self, at: Cursor) -> Cursor {
        let Some(size) = self.get(at).map(|record| record.size()) else { return at };
        let used = self.used(at.leaf);
        let leaf = self.leaf_mut(at.leaf);
        leaf.body.copy_within(at.offset + size..used, at.offset);
        leaf.head.used -= size as u64;
        if used == size {
            self.leaves.remove(at.leaf);
            return at;
        }
        self.join_with_next(at.leaf);
        match at.leaf.checked_sub(1).map(|leaf| (leaf, self.used(leaf))) {
            Some((leaf, before)) if self.join_with_next(leaf) => {
                self.after(Cursor { leaf, offset: before }, at.offset)
            }
            _ => self.after(at, 0),
        }
    }

    fn join_with_next(&mut self, leaf: usize) -> bool {
        let joins =
            leaf + 1 < self.leaves.len() && self.used(leaf) + self.used(leaf + 1) <= LEAF_CAPACITY;
        if joins {
            self.move_records(leaf + 1, 0, leaf);
            self.leaves.remove(leaf + 1);
        }
        joins
    }

    fn add_leaf(
        &mut self,
        index: usize,
        memory: &'static Memory,
        pool: Pool,
    ) -> Result<(), AllocError> {
        self.leaves.try_reserve(1)?;
        let page = match pool {
            Pool::Movable => memory.alloc_movable(Order::PAGE)?,
            Pool::Unmovable => memory.alloc_folio(Order::PAGE)?.into(),
        };
        self.leaves.insert(index, page);
        self.leaf_mut(index).head.used = 0.into();
        Ok(())
    }

    /// Moves the records of leaf `from`, from `offset` on, to the end of leaf `to`.
    fn move_records(&mut self, from: usize, offset: usize, to: usize) {
        let pages = self.leaves.get_disjoint_mut([from, to]).expect("the leaves differ");
        let [from, to] = pages.map(|page| Leaf::mut_from_bytes(page).expect("a leaf is a page"));
        let (moved, start) = (&from.records()[offset..], to.records().len());
        to.body[start..start + moved.len()].copy_from_slice(moved);
        to.head.used += moved.len() as u64;
        from.head.used = (offset as u64).into();
    }
}
