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
use baton_store::{ChunksMut, Editor, Error, File, Placement};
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
    /// Long work calls this between its slices. It does nothing, unless the view is from `pause`.
    pub pause: &'a dyn Fn(),
}

impl<'a> FileView<'a> {
    pub fn new(participants: &'a Participants, handovers: &'a Handovers, boot: &'a Boot) -> Self {
        Self { files: &participants.files, incoming: handovers.incoming(), boot, pause: &|| {} }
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
        let file = match self.files.store().file(name.as_bytes()) {
            Some(file) => Box::new(Stored(file)),
            None => self.find_read_only(name)?(self.incoming)
                .with_context(|| format!("cannot read {name}"))?,
        };
        Ok(Box::new(Sliced { file, pause: self.pause }))
    }
}

/// Creates or replaces the file `name`, whose `size` bytes `fill` writes. That pauses after each
/// slice, and an old file of the name stays until the new one is whole.
pub fn write_in_slices(
    kernel: &mut Kernel,
    name: &str,
    size: u64,
    placement: Placement,
    fill: &mut dyn FnMut(FileView<'_>, ChunksMut<'_, '_>) -> Result<()>,
) -> Result<()> {
    let mut draft = write(kernel, name, |editor| editor.draft(name.as_bytes(), size, placement))?;
    kernel.with_pauses(|view| {
        let slices = draft.chunks().flat_map(|chunk| chunk.chunks_mut(SLICE));
        fill(view, &mut slices.inspect(|_| (view.pause)()))
    })?;
    write(kernel, name, |editor| editor.finish(draft))
}

/// Runs `write`, which creates or replaces the file `name`, and explains it if the store refuses.
pub fn write<T>(
    kernel: &mut Kernel,
    name: &str,
    write: impl FnOnce(&mut Editor<'_>) -> Result<T, Error>,
) -> Result<T> {
    // The outgoing handover gets its memory first, so that files can never take all of that.
    kernel.update.begin();
    let ((participants, handovers), mut result) = (kernel.update.change(), None);
    let outcome = participants
        .files
        .write(handovers, |editor, _| write(editor).map(|value| result = Some(value)));
    match outcome {
        Ok(()) => Ok(result.expect("the write has succeeded")),
        Err(Error::Alloc(AllocError::OutOfMemory)) => Err(out_of_memory(kernel, name)),
        Err(error @ Error::BadName(_)) => Err(error.into()),
        Err(other) => Err(anyhow!("cannot write {name}: {other}")),
    }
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

/// The most bytes that are worked on between two pauses.
pub(crate) const SLICE: usize = 64 << 10;

/// A file that is read in slices.
pub(crate) struct Sliced<'a> {
    pub file: Readable<'a>,
    pub pause: &'a dyn Fn(),
}

impl Source for Sliced<'_> {
    fn size(&self) -> u64 {
        self.file.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) {
        self.file.read_at(offset, buffer);
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        let slices = self.file.chunks().flat_map(|chunk| chunk.chunks(SLICE));
        Box::new(slices.inspect(|_| (self.pause)()))
    }
}
