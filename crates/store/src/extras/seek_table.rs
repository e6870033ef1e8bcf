//! Reading a file at any offset.
//!
//! The records of a file do not say at which offset they start, so finding an offset takes a walk
//! from the file's first record. A program that reads a large file in small pieces would repeat
//! that walk for each piece. A [`SeekTable`] remembers the offsets of some of the records instead.

use alloc::vec::Vec;
use core::slice;

use crate::file::File;
use crate::index::Cursor;
use crate::store::Store;

/// How many records lie between two marks.
const SPACING: usize = 4;

/// Places in the index from which one file can be read. It is valid until the store changes.
pub struct SeekTable {
    /// The generation of the store in which the marks are valid.
    generation: u64,
    size: u64,
    stamp: u64,
    marks: Vec<Mark>,
}

/// The place of a record, and how many bytes of the file come before it.
struct Mark {
    offset: u64,
    place: Cursor,
}

impl SeekTable {
    /// The length of the file in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The file's [stamp](File::stamp).
    pub fn stamp(&self) -> u64 {
        self.stamp
    }
}

impl File<'_> {
    /// Fills `buffer` with the content from `offset` on. If the file ends first, the rest of
    /// `buffer` stays as it was.
    pub fn read_at(&self, mut offset: u64, mut buffer: &mut [u8]) {
        for record in self.records() {
            if offset >= record.bytes {
                offset -= record.bytes;
                continue;
            }
            let mut left = record.bytes;
            for span in record.folios.spans() {
                let len = span.bytes().min(left);
                let skipped = offset.min(len);
                let count = ((len - skipped) as usize).min(buffer.len());
                let from = self.index.memory.ptr(span.addr() + skipped);
                let (now, later) = buffer.split_at_mut(count);
                // SAFETY: the store owns the folios of its records, and is borrowed.
                now.copy_from_slice(unsafe { slice::from_raw_parts(from, count) });
                if later.is_empty() {
                    return;
                }
                (buffer, left, offset) = (later, left - len, offset - skipped);
            }
        }
    }
}

impl Store {
    /// A number that changes whenever the store does. No two stores ever have the same one.
    pub fn generation(&self) -> u64 {
        self.index.generation
    }

    /// Makes a seek table for the file called `name`.
    pub fn seek_table(&self, name: &[u8]) -> Option<SeekTable> {
        let start = self.file(name)?.start;
        let (mut size, mut marks) = (0, alloc::vec![Mark { offset: 0, place: start }]);
        let (mut place, mut stamp) = (start, 0);
        let records = self.index.walk(start).take_while(|(record, _)| record.name == name);
        for (number, (record, after)) in records.enumerate() {
            // If memory is short there are fewer marks, and reading only takes longer.
            if number % SPACING == SPACING - 1 && marks.try_reserve(1).is_ok() {
                marks.push(Mark { offset: size, place });
            }
            (size, place, stamp) = (size + record.bytes, after, record.stamp());
        }
        Some(SeekTable { generation: self.generation(), size, stamp, marks })
    }

    /// Does [`File::read_at`] on the file of `table`. The result is `None` if the store has changed
    /// since the table was made.
    pub fn read_with_table(&self, table: &SeekTable, offset: u64, buffer: &mut [u8]) -> Option<()> {
        if table.generation != self.generation() {
            return None;
        }
        let mark = &table.marks[table.marks.partition_point(|mark| mark.offset <= offset) - 1];
        self.file_at(mark.place)?.read_at(offset - mark.offset, buffer);
        Some(())
    }
}
