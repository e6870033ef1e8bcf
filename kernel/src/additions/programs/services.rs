//! What programs get from the kernel: the console, the clock and the files.
//!
//! `baton_programs` answers system calls without knowing this kernel, and asks a [`Host`] for all
//! that lies outside a program. This module is that host.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::fmt;

use baton_boot::cpio::{self, Archive};
use baton_programs::{Driver, Host, Unavailable};
use baton_store::SeekTable;

use super::{output, vdso};
use spin::Once;
use x86_64::instructions::random::RdRand;

use crate::arch::clock;
use crate::files::{FileView, Opener};
use crate::image::manifest;
use crate::initrd::Initrd;
use crate::println;

/// The number of files that a [`FileCache`] remembers.
const RECENT_FILES: usize = 32;
/// The unit of a file's stamp, in which its 34 bits last for five years.
const STAMP_MILLIS: u64 = 10;

/// The stamp for a file that is written now.
pub fn stamp_now() -> u64 {
    clock::now() / (clock::ticks_per_ms() * STAMP_MILLIS)
}

pub struct Services<'a> {
    pub view: FileView<'a>,
    pub cache: &'a FileCache,
    pub driver: Option<&'a mut dyn Driver>,
    pub hops: u32,
    /// The time that read-only files have.
    pub initrd_time: u64,
    pub is_typing: bool,
}

/// The files that programs have looked up recently. Finding a file can take time in proportion to
/// its size, and a program reads it in many small pieces.
#[derive(Default)]
pub struct FileCache {
    /// The store's generation when `recent` was filled. Any change to the store may hide or replace
    /// a file, so a new generation empties the cache.
    generation: Cell<u64>,
    recent: RefCell<Vec<Found>>,
    initrd_names: RefCell<Option<InitrdNames>>,
}

impl FileCache {
    /// Empties the cache. This has to happen before each command, because a command may remove a
    /// file that is not in the store, or may need the memory.
    pub fn clear(&self) {
        self.recent.borrow_mut().clear();
        self.initrd_names.take();
    }
}

struct Found {
    name: Vec<u8>,
    size: u64,
    content: Content,
}

enum Content {
    Stored(SeekTable),
    ReadOnly(Opener),
}

impl Services<'_> {
    fn find(&self, name: &[u8]) -> Result<Found, Unavailable> {
        if let Some(table) = self.view.files.store().seek_table(name) {
            return Ok(Found {
                name: name.to_vec(),
                size: table.size(),
                content: Content::Stored(table),
            });
        }
        let text = str::from_utf8(name).or(Err(Unavailable::Missing))?;
        let open = self.view.find_read_only(text).map_err(|error| match error.downcast_ref() {
            Some(cpio::Error::NotFound | cpio::Error::NotRegular) => Unavailable::Missing,
            _ => Unavailable::Unreadable,
        })?;
        let size = open(self.view.incoming).or(Err(Unavailable::Unreadable))?.size();
        Ok(Found { name: name.to_vec(), size, content: Content::ReadOnly(open) })
    }

    fn with_file<T>(&self, name: &[u8], act: impl FnOnce(&Found) -> T) -> Result<T, Unavailable> {
        let (mut recent, generation) =
            (self.cache.recent.borrow_mut(), self.view.files.store().generation());
        if self.cache.generation.replace(generation) != generation {
            *recent = Vec::new();
        }
        if let Some(file) = recent.iter().find(|file| file.name == name) {
            return Ok(act(file));
        }
        let file = self.find(name)?;
        recent.truncate(RECENT_FILES - 1);
        recent.insert(0, file);
        Ok(act(&recent[0]))
    }
}

/// The names of the files at the top of the initrd, in order.
struct InitrdNames {
    names: Vec<&'static [u8]>,
    /// Whether the list is complete. It is not if a part of the initrd cannot be read.
    are_all: bool,
}

impl InitrdNames {
    fn read(initrd: &Initrd) -> Result<Self, Unavailable> {
        let whole = initrd.archive(None).ok();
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
                    self.view.files.store().read_with_table(table, offset, buffer)?
                }
                Content::ReadOnly(open) => open(self.view.incoming).ok()?.read_at(offset, buffer),
            }
            Some(file.size)
        };
        self.with_file(name, read).ok()?
    }

    fn size(&self, name: &[u8]) -> Result<u64, Unavailable> {
        self.with_file(name, |file| file.size)
    }

    fn random_word(&self) -> Option<u64> {
        // Asking whether the CPU has a generator takes a hypervisor long.
        static GENERATOR: Once<Option<RdRand>> = Once::new();
        let generator = (*GENERATOR.call_once(RdRand::new))?;
        // It may be out of numbers for a moment. Some faulty CPUs give only ones.
        (0..10).find_map(|_| generator.get_u64().filter(|word| *word != u64::MAX))
    }

    fn written_at(&self, name: &[u8]) -> Option<u64> {
        let time = |file: &Found| match &file.content {
            Content::Stored(table) => table.stamp() * STAMP_MILLIS * 1_000_000,
            Content::ReadOnly(_) => self.initrd_time,
        };
        self.with_file(name, time).ok()
    }

    fn name_after(&self, name: &[u8]) -> Result<Option<Vec<u8>>, Unavailable> {
        let mut initrd = self.cache.initrd_names.borrow_mut();
        let InitrdNames { names, are_all } = match &mut *initrd {
            Some(names) => names,
            empty => empty.insert(InitrdNames::read(&self.view.boot.initrd)?),
        };
        let in_initrd = names.get(names.partition_point(|other| *other <= name)).copied();
        let stored = self.view.files.store().file_after(name).map(|file| file.name());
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
