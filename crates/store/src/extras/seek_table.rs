//! Reading a large file in many small pieces, without a walk from its start for each. A reader who
//! is here for KHO alone can skip this.

use alloc::vec::Vec;
use core::slice;

use crate::file::File;
use crate::index::Cursor;
use crate::store::Store;

/// How many records lie between two marks.
const SPACING: usize = 4;

/// Where the parts of one file are listed. Any change to the store outdates it.
pub struct SeekTable {
    generation: u64,
    size: u64,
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
}

impl File<'_> {
    /// Fills `buffer` from `offset` on, as far as the content reaches.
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
                // SAFETY: as in `chunks`.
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
    /// A number that no other store has, and that each change replaces.
    pub fn generation(&self) -> u64 {
        self.index.extras.generation
    }

    /// The table of the file called `name`.
    pub fn seek_table(&self, name: &[u8]) -> Option<SeekTable> {
        let start = self.file(name)?.start;
        let (mut size, mut marks) = (0, alloc::vec![Mark { offset: 0, place: start }]);
        let mut place = start;
        let records = self.index.walk(start).take_while(|(record, _)| record.name == name);
        for (number, (record, after)) in records.enumerate() {
            // If memory is short there are fewer marks, and reading only takes longer.
            if number % SPACING == SPACING - 1 && marks.try_reserve(1).is_ok() {
                marks.push(Mark { offset: size, place });
            }
            (size, place) = (size + record.bytes, after);
        }
        Some(SeekTable { generation: self.generation(), size, marks })
    }

    /// [`File::read_at`](crate::File::read_at) for the file of `table`, unless that is outdated.
    pub fn read_with_table(&self, table: &SeekTable, offset: u64, buffer: &mut [u8]) -> Option<()> {
        if table.generation != self.generation() {
            return None;
        }
        let mark = &table.marks[table.marks.partition_point(|mark| mark.offset <= offset) - 1];
        self.file_at(mark.place)?.read_at(offset - mark.offset, buffer);
        Some(())
    }
}
