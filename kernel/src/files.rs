//! Finding a file by its name, wherever it is.
//!
//! Only the store can be written, and only the store is handed over. But a user also wants to read the
//! files of the initrd, for instance to load a kernel from there, so a name that the store does not have
//! is looked up in the read-only file systems.

use alloc::boxed::Box;
use alloc::format;

use anyhow::{Context, Result, anyhow};
use baton_boot::Source;
use baton_kho::Incoming;
use baton_mem::{AllocError, PAGE_SIZE};
use baton_store::{Editor, Error, File};
use baton_update::Handovers;

use crate::participants::Participants;
use crate::{Boot, Files, Kernel};

/// A file that is open for reading.
pub type Readable<'a> = Box<dyn Source + 'a>;

/// A file of the store.
pub struct Stored<'a>(pub File<'a>);

impl Source for Stored<'_> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        Box::new(self.0.chunks().map(|chunk| chunk as &[u8]))
    }
}

/// Opens a read-only file that has been found. It borrows nothing until it is called, so the store
/// can be written meanwhile. The file may lie in the incoming handover.
pub type Opener = Box<dyn Fn(Option<&Incoming>) -> Result<Readable<'_>>>;

/// Files that can only be read.
pub trait FileSystem {
    /// Finds a file. `None` means that the next file system is to be asked.
    fn find(&self, view: FileView<'_>, name: &str) -> Option<Result<Opener>>;

    /// If it has such a file, this says why the user cannot change that. It does no slow work.
    fn why_read_only(&self, view: FileView<'_>, name: &str) -> Option<&'static str>;
}

/// The parts of the kernel that files are read from.
#[derive(Clone, Copy)]
pub struct FileView<'a> {
    pub files: &'a Files,
    pub incoming: Option<&'a Incoming>,
    pub boot: &'a Boot,
}

impl<'a> FileView<'a> {
    pub fn new(participants: &'a Participants, handovers: &'a Handovers, boot: &'a Boot) -> Self {
        Self { files: &participants.files, incoming: handovers.incoming(), boot }
    }

    pub fn of(kernel: &'a Kernel) -> Self {
        Self::new(kernel.participants(), kernel.handovers(), kernel.boot)
    }

    /// Finds a file that is not in the store.
    pub fn find_read_only(self, name: &str) -> Result<Opener> {
        let found = self.boot.file_systems.iter().find_map(|system| system.find(self, name));
        found.context("no such file").flatten().with_context(|| format!("cannot read {name}"))
    }

    pub fn open(self, name: &str) -> Result<Readable<'a>> {
        if let Some(file) = self.files.store().file(name.as_bytes()) {
            return Ok(Box::new(Stored(file)));
        }
        self.find_read_only(name)?(self.incoming).with_context(|| format!("cannot read {name}"))
    }
}

/// Runs `write`, which creates or replaces the file `name`, and explains it if the store refuses.
pub fn write(
    kernel: &mut Kernel,
    name: &str,
    write: &mut dyn FnMut(&mut Editor<'_>, Option<&Incoming>) -> Result<()>,
) -> Result<()> {
    // The outgoing handover gets its memory first, so that files can never take all of that.
    kernel.update.begin();
    let (participants, handovers) = kernel.update.change();
    let outcome = participants.files.write(handovers, write);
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
