//! Telling a file from an earlier one of the same name.
//!
//! A program that reads a file in many pieces has to notice if the file is replaced meanwhile, even
//! by another kernel. The file's address does not tell, since files move. So a new file can get a
//! *stamp*. That is one more record, with no folios and with a number in place of their address. It
//! is valid in version 1 of the format, and older kernels keep it without knowing what it means.

use baton_mem::{AllocError, BlockSet, Layout, Order};

use crate::file::File;
use crate::format::Record;
use crate::store::Store;
use crate::transaction::Transaction;

/// A record's window has room for the numbers below this.
const LIMIT: u64 = 1 << 34;

impl Store {
    /// From now on each file that is written or renamed gets a stamp from `clock`, or none. Stamps
    /// double the index of a store of small files, so they are worth having only while somebody may
    /// look at them.
    pub fn stamp_files(&mut self, clock: Option<fn() -> u64>) {
        self.index.extras.clock = clock;
    }

    /// Whether [`Self::stamp_files`] has been given a clock.
    pub fn stamps_files(&self) -> bool {
        self.index.extras.clock.is_some()
    }

    /// Notes that the name `name` is about to become free. Its next file may come within the same
    /// tick of the clock.
    pub(crate) fn retire_stamp(&mut self, name: &[u8]) {
        let stamp = self.file(name).map_or(0, |file| file.stamp());
        let latest = &mut self.index.extras.latest_removed_stamp;
        *latest = stamp.max(*latest);
    }

    /// Ends the new records of the file `name` with a stamp that is later than the old file's.
    pub(crate) fn add_stamp(
        &self,
        name: &[u8],
        transaction: &mut Transaction,
    ) -> Result<(), AllocError> {
        let Some(clock) = self.index.extras.clock else { return Ok(()) };
        let old = self.file(name).map_or(0, |old| old.stamp());
        let stamp = clock().max(old.max(self.index.extras.latest_removed_stamp) + 1);
        let folios = BlockSet::new(Order::PAGE, (stamp - 1) % (LIMIT - 1) + 1, 0);
        let folios = folios.ok_or(AllocError::BadSize)?;
        transaction.push(Record { name, folios, bytes: 0, layout: Layout::Dense })
    }
}

impl File<'_> {
    /// The time at which the file was written, by the clock of [`Store::stamp_files`], or 0 if there
    /// was none. It has 34 bits.
    pub fn stamp(&self) -> u64 {
        self.records().last().map_or(0, |record| record.stamp())
    }
}
