//! Calls for tests, tools and additions that the core has no use for. Each is a thin layer over
//! something in the core.
#![forbid(unsafe_code)]

use baton_kho::Claims;
use baton_mem::{Block, PhysMemory, Pool};

use crate::edit::{ChunksMut, Editor, OtherFiles, Placement};
use crate::error::Error;
use crate::file::{File, copy_chunks};
use crate::format::{Header, Record};
use crate::store::Store;

impl Store {
    /// Chooses the pool from which new files get their pages. While the store is preserved, they
    /// always get unmovable pages.
    pub fn set_pool(&mut self, pool: Pool) {
        self.pool = pool;
    }

    /// The first file whose name comes after `name`.
    pub fn file_after(&self, name: &[u8]) -> Option<File<'_>> {
        self.file_at(self.index.seek(&[name, &[0]].concat()))
    }

    /// Does [`Editor::put`] on a store that is not preserved.
    pub fn put(&mut self, name: &[u8], bytes: &[u8]) -> Result<(), Error> {
        self.edit(None).put(name, bytes)
    }

    /// Does [`Editor::copy`] on a store that is not preserved.
    pub fn copy(&mut self, from: &[u8], to: &[u8]) -> Result<(), Error> {
        self.edit(None).copy(from, to)
    }

    /// Does [`Editor::write`] on a store that is not preserved.
    pub fn write<E: From<Error>>(
        &mut self,
        name: &[u8],
        size: u64,
        placement: Placement,
        fill: impl FnOnce(OtherFiles<'_>, ChunksMut<'_, '_>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.edit(None).write(name, size, placement, fill)
    }

    /// Does [`Editor::remove`] on a store that is not preserved.
    pub fn remove(&mut self, name: &[u8]) -> Result<(), Error> {
        self.edit(None).remove(name)
    }
}

impl Editor<'_> {
    /// Creates or replaces the file `to` with a copy of `from`.
    pub fn copy(&mut self, from: &[u8], to: &[u8]) -> Result<(), Error> {
        let size = self.store.file(from).ok_or(Error::NotFound)?.size();
        if from == to {
            return Ok(());
        }
        self.write(to, size, Placement::default(), |others, chunks| {
            copy_chunks(others.file(from).ok_or(Error::NotFound)?.chunks(), chunks);
            Ok(())
        })
    }
}

impl Header {
    /// Checks the whole index, without reading the content of any file. Each leaf and the folios of
    /// each record are taken from `claims`, and then shown to `on_leaf` or `on_record`.
    pub fn claim<'a>(
        &self,
        memory: &'a dyn PhysMemory,
        claims: &mut impl Claims,
        on_leaf: impl FnMut(Block),
        mut on_record: impl FnMut(Record<'a>),
    ) -> Result<(), baton_kho::Error> {
        let claim = |set, record| {
            let is_claimed = claims.claim(set)?;
            if is_claimed && let Some(record) = record {
                on_record(record);
            }
            Ok(is_claimed)
        };
        self.check(memory, claim, on_leaf)
    }
}
