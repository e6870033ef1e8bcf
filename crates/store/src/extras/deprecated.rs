//! The earlier names of public items, so that code which uses them goes on compiling.
#![allow(deprecated)]

use baton_kho::{Error, Outgoing};

use crate::{SeekTable, Store};

#[doc(hidden)]
#[deprecated = "use `SeekTable`"]
pub type Outline = SeekTable;

impl Store {
    #[doc(hidden)]
    #[deprecated = "use `generation`"]
    pub fn edition(&self) -> u64 {
        self.generation()
    }

    #[doc(hidden)]
    #[deprecated = "use `seek_table`"]
    pub fn outline(&self, name: &[u8]) -> Option<Outline> {
        self.seek_table(name)
    }

    #[doc(hidden)]
    #[deprecated = "use `read_with_table`"]
    pub fn read_outlined(&self, outline: &Outline, offset: u64, buffer: &mut [u8]) -> Option<()> {
        self.read_with_table(outline, offset, buffer)
    }

    #[doc(hidden)]
    #[deprecated = "use `preserve_content`"]
    pub fn lend(&mut self, outgoing: &mut Outgoing) -> Result<(), Error> {
        self.preserve_content(outgoing)
    }
}
