//! One view of all files: those of the store, then those that came in unclaimed, then the initrd's.

use alloc::boxed::Box;
use alloc::format;

use anyhow::{Context, Result, anyhow};
use baton_boot::Source;
use baton_kho::Incoming;
use baton_mem::{AllocError, Memory, PAGE_SIZE};
use baton_store::{Editor, Error, File};
use baton_update::Handovers;

use crate::initrd::Initrd;
use crate::participants::{Keeper, Participants};
use crate::{ADDITIONS, Boot, ChosenKeeper, Kernel};

/// A file that is open for reading.
pub type Readable<'a> = Box<dyn Source + 'a>;

/// A file of the store.
struct Stored<'a>(File<'a>);

impl Source for Stored<'_> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        Box::new(self.0.chunks().map(|chunk| chunk as &[u8]))
    }
}

/// A file in the incoming handover that nobody has claimed, and that an addition can read.
pub struct Unclaimed {
    /// What its kind is called.
    pub kind: &'static str,
    pub open: Box<Opener>,
}

type Opener = dyn Fn(&Incoming) -> Result<Readable<'_>> + Send;

/// Where a file is to be found. It borrows nothing, so the store can be written meanwhile.
pub enum Place {
    Store,
    Unclaimed(Unclaimed),
    Initrd(&'static [u8]),
}

impl Place {
    /// `stored` is the file if it is in the store.
    pub fn open<'a>(
        &self,
        stored: Option<File<'a>>,
        incoming: Option<&'a Incoming>,
    ) -> Result<Readable<'a>> {
        match self {
            Self::Store => Ok(Box::new(Stored(stored.context("no such file")?))),
            Self::Unclaimed(file) => (file.open)(incoming.context("no such file")?),
            Self::Initrd(bytes) => Ok(Box::new(*bytes)),
        }
    }
}

/// All that files are read from.
#[derive(Clone, Copy)]
pub struct Shelves<'a> {
    pub files: &'a ChosenKeeper,
    pub incoming: Option<&'a Incoming>,
    pub initrd: &'a Initrd,
    pub memory: &'static Memory,
}

impl<'a> Shelves<'a> {
    pub fn new(roster: &'a Participants, handovers: &'a Handovers, boot: &'a Boot) -> Self {
        Self {
            files: &roster.files,
            incoming: handovers.incoming(),
            initrd: &boot.initrd,
            memory: handovers.memory(),
        }
    }

    pub fn of(kernel: &'a Kernel) -> Self {
        Self::new(kernel.roster(), kernel.handovers(), kernel.boot)
    }

    pub fn stored(self, name: &str) -> Option<File<'a>> {
        self.files.get().store().file(name.as_bytes())
    }

    pub fn unclaimed(self, name: &str) -> Option<Unclaimed> {
        ADDITIONS.iter().find_map(|addition| addition.find_file(self.files, name))
    }

    pub fn find(self, name: &str) -> Result<Place> {
        if self.stored(name).is_some() {
            Ok(Place::Store)
        } else if let Some(file) = self.unclaimed(name) {
            Ok(Place::Unclaimed(file))
        } else {
            let bytes = self.initrd.find(self.memory, name);
            bytes.map(Place::Initrd).with_context(|| format!("cannot read {name}"))
        }
    }

    pub fn open(self, name: &str) -> Result<Readable<'a>> {
        let file = self.find(name)?.open(self.stored(name), self.incoming);
        file.with_context(|| format!("cannot read {name}"))
    }
}

/// Runs a write of the file `name`, and explains it if the store refuses.
pub fn write(
    kernel: &mut Kernel,
    name: &str,
    write: &mut dyn FnMut(&mut Editor<'_>, Option<&Incoming>) -> Result<()>,
) -> Result<()> {
    // The outgoing handover gets its memory first, so that files can never take all of that.
    kernel.update.begin();
    let (roster, handovers) = kernel.update.change();
    let outcome = roster.files.get_mut(handovers).write(handovers, write);
    outcome.map_err(|error| match error.downcast_ref() {
        Some(Error::Alloc(AllocError::OutOfMemory)) => out_of_memory(kernel, name),
        Some(Error::BadName(_)) | None => error,
        Some(other) => anyhow!("cannot write {name}: {other}"),
    })
}

fn out_of_memory(kernel: &Kernel, name: &str) -> anyhow::Error {
    let usage = kernel.memory.usage(None);
    // Files that are preserved cannot lie in scratch.
    let (free, note) = if kernel.store().is_preserved() {
        (usage.free - usage.scratch_free, " outside scratch")
    } else {
        (usage.free, "")
    };
    anyhow!("cannot write {name}: out of memory ({} KiB free{note})", free * PAGE_SIZE / 1024)
}
