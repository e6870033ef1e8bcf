//! What programs get from the kernel: the console, the clock and the files.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use baton_boot::cpio::{self, Archive};
use baton_mem::progress;
use baton_programs::{Driver, Host, Unavailable};
use baton_store::SeekTable;
use spin::mutex::SpinMutex;

use super::{output, vdso};
use crate::arch::clock;
use crate::files::{Place, Shelves};
use crate::image::manifest;
use crate::participants::Keeper;
use crate::println;

/// How many files are remembered.
const RECENT_FILES: usize = 32;

pub struct Services<'a> {
    pub shelves: Shelves<'a>,
    pub driver: Option<&'a mut dyn Driver>,
    pub hops: u32,
    pub is_typing: bool,
}

/// The files that were read last. Finding one may take time by its size, and a program reads it in
/// many pieces.
struct Recent {
    /// Of the store, any change to which may hide or replace a file.
    edition: u64,
    files: Vec<Found>,
}

struct Found {
    name: Vec<u8>,
    size: u64,
    content: Content,
}

enum Content {
    Stored(SeekTable),
    Other(Place),
}

static RECENT: SpinMutex<Recent> = SpinMutex::new(Recent { edition: 0, files: Vec::new() });

/// Has to be called before a command, which may take away a file that is not in the store, or
/// needs the memory.
pub fn forget_files() {
    RECENT.lock().files.clear();
    *INITRD_NAMES.lock() = None;
}

impl Services<'_> {
    fn find(&self, name: &[u8]) -> Result<Found, Unavailable> {
        if let Some(table) = self.shelves.files.get().store().seek_table(name) {
            return Ok(Found {
                name: name.to_vec(),
                size: table.size(),
                content: Content::Stored(table),
            });
        }
        let text = str::from_utf8(name).or(Err(Unavailable::Missing))?;
        let place = self.shelves.find(text).map_err(|error| match error.downcast_ref() {
            Some(cpio::Error::NotFound | cpio::Error::NotRegular) => Unavailable::Missing,
            _ => Unavailable::Unreadable,
        })?;
        let size = place.open(None, self.shelves.incoming).or(Err(Unavailable::Unreadable))?.size();
        Ok(Found { name: name.to_vec(), size, content: Content::Other(place) })
    }

    fn with_file<T>(&self, name: &[u8], act: impl FnOnce(&Found) -> T) -> Result<T, Unavailable> {
        let (mut recent, edition) = (RECENT.lock(), self.shelves.files.get().store().generation());
        if recent.edition != edition {
            *recent = Recent { edition, files: Vec::new() };
        }
        if let Some(file) = recent.files.iter().find(|file| file.name == name) {
            return Ok(act(file));
        }
        let file = self.find(name)?;
        recent.files.truncate(RECENT_FILES - 1);
        recent.files.insert(0, file);
        Ok(act(&recent.files[0]))
    }
}

/// The names of the files at the top of the initrd, in order.
struct InitrdNames {
    names: Vec<&'static [u8]>,
    /// If not, a part of it cannot be read.
    are_all: bool,
}

static INITRD_NAMES: SpinMutex<Option<InitrdNames>> = SpinMutex::new(None);

impl InitrdNames {
    fn read(Shelves { initrd, memory, .. }: Shelves<'_>) -> Result<Self, Unavailable> {
        let whole = initrd.archive(memory).ok();
        let (archive, mut names) = (whole.unwrap_or(Archive(initrd.raw())), Vec::new());
        for entry in archive.entries().flatten().filter(|entry| entry.may_be_file()) {
            let name = entry.name;
            let name = name.strip_prefix(b"./").or(name.strip_prefix(b"/")).unwrap_or(name);
            // A link may lead to a folder, or nowhere.
            let is_file = || entry.own_content().is_some() || archive.find(name).is_ok();
            if !name.contains(&b'/') && is_file() {
                names.try_reserve(1).or(Err(Unavailable::Unreadable))?;
                names.push(name);
            }
        }
        names.sort_unstable();
        Ok(Self { names, are_all: whole.is_some() })
    }
}

impl Host for Services<'_> {
    fn ticks(&self) -> u64 {
        clock::now()
    }

    fn print(&mut self, bytes: &[u8]) {
        output::print(bytes);
    }

    fn report(&mut self, line: fmt::Arguments<'_>) {
        output::end_line();
        println!("{line}");
    }

    fn read(&self, name: &[u8], offset: u64, buffer: &mut [u8]) -> Option<u64> {
        let read = |file: &Found| {
            match &file.content {
                Content::Stored(table) => {
                    self.shelves.files.get().store().read_with_table(table, offset, buffer)?
                }
                Content::Other(place) => {
                    place.open(None, self.shelves.incoming).ok()?.read_at(offset, buffer)
                }
            }
            Some(file.size)
        };
        self.with_file(name, read).ok()?
    }

    fn note_progress(&self) {
        progress::note();
    }

    fn size(&self, name: &[u8]) -> Result<u64, Unavailable> {
        self.with_file(name, |file| file.size)
    }

    fn name_after(&self, name: &[u8]) -> Result<Option<Vec<u8>>, Unavailable> {
        let mut initrd = INITRD_NAMES.lock();
        let InitrdNames { names, are_all } = match &mut *initrd {
            Some(names) => names,
            empty => empty.insert(InitrdNames::read(self.shelves)?),
        };
        let in_initrd = names.get(names.partition_point(|other| *other <= name)).copied();
        let stored = self.shelves.files.get().store().file_after(name).map(|file| file.name());
        match stored.into_iter().chain(in_initrd).min() {
            None if !*are_all => Err(Unavailable::Unreadable),
            next => Ok(next.map(<[u8]>::to_vec)),
        }
    }

    fn is_typing(&self) -> bool {
        self.is_typing
    }

    fn version(&self) -> String {
        let manifest = manifest();
        format!("{} build {:08x} hop {}", manifest.release(), manifest.build_id(), self.hops)
    }

    fn vdso(&self) -> Option<&'static [u8]> {
        Some(vdso::image())
    }

    fn driver(&mut self) -> Option<&mut dyn Driver> {
        self.driver.as_deref_mut().map(|driver| driver as &mut dyn Driver)
    }
}
