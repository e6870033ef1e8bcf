//! Checking and loading a static ELF executable.
//!
//! The file may be damaged, or no program at all. So [`Executable::parse`] checks every offset and
//! address first, and loading can then fail only for lack of memory.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use anyhow::{Result, ensure};
use baton_boot::{Reader, Source};
use baton_mem::{AllocError, PAGE_SIZE};
use linux_raw_sys::elf::{PF_W, PF_X, PT_GNU_STACK, PT_INTERP, PT_LOAD};
use linux_raw_sys::general::{PROT_EXEC, PROT_READ, PROT_WRITE};
use zerocopy::{FromBytes, IntoBytes};

use crate::format::STACK;
use crate::space::{Backing, READ_WRITE, Space};

/// Where a position-independent executable is put.
const BASE: u64 = 0x5555_5540_0000;

/// The header of a 64-bit ELF file.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    identity: [u8; 16],
    kind: u16,
    machine: u16,
    _version: u32,
    entry: u64,
    segments_at: u64,
    _sections: [u8; 14],
    segment_size: u16,
    segments: u16,
    _more_sections: [u8; 6],
}

/// An entry in the file's list of segments, which ELF calls a program header.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Segment {
    kind: u32,
    flags: u32,
    offset: u64,
    addr: u64,
    _physical: u64,
    file_size: u64,
    size: u64,
    _align: u64,
}

/// An executable that has passed its checks. All addresses are those that it gets in memory.
pub struct Executable<'a> {
    file: &'a dyn Source,
    /// The segments that are loaded.
    segments: Vec<Segment>,
    pub entry: u64,
    /// Where the program finds its own list of segments, or 0 if that list is not loaded.
    pub list_addr: u64,
    /// The number of segments in that list, loaded or not.
    pub list_len: u64,
    pub stack_access: u32,
}

fn read<T: FromBytes + IntoBytes>(reader: &mut Reader<'_>) -> T {
    let mut value = T::new_zeroed();
    reader.read(value.as_mut_bytes());
    value
}

impl<'a> Executable<'a> {
    pub fn parse(file: &'a dyn Source) -> Result<Self> {
        let header: Header = read(&mut Reader::new(file, 0));
        ensure!(
            !header.identity.starts_with(b"#!"),
            "it is a script: start its interpreter, with it as an argument"
        );
        ensure!(header.identity.starts_with(b"\x7fELF"), "it is not an ELF file");
        ensure!(
            header.identity[4..6] == [2, 1] && header.machine == 62,
            "it is not an x86_64 program"
        );
        ensure!(matches!(header.kind, 2 | 3), "it is not an executable");
        let is_usual = usize::from(header.segment_size) == size_of::<Segment>()
            && (1..=64).contains(&header.segments);
        ensure!(is_usual, "it is damaged: its list of segments has an impossible size");
        let is_in_file =
            |offset: u64, len: u64| offset.checked_add(len).is_some_and(|end| end <= file.size());
        ensure!(
            is_in_file(header.segments_at, u64::from(header.segments * header.segment_size)),
            "it is truncated"
        );

        let (base, mut reader) =
            (if header.kind == 3 { BASE } else { 0 }, Reader::new(file, header.segments_at));
        let mut segments: Vec<Segment> = (0..header.segments).map(|_| read(&mut reader)).collect();
        let is_static = segments.iter().all(|segment| segment.kind != PT_INTERP);
        ensure!(
            is_static,
            "it is linked dynamically: link it with -static, or in Rust with crt-static"
        );
        let stack = segments.iter().find(|segment| segment.kind == PT_GNU_STACK);
        let stack_access = READ_WRITE | stack.map_or(0, Segment::access);
        segments.retain(|segment| segment.kind == PT_LOAD && segment.size > 0);
        for segment in &mut segments {
            ensure!(is_in_file(segment.offset, segment.file_size), "it is truncated");
            segment.addr = segment.addr.saturating_add(base);
            let has_room = segment.addr >= PAGE_SIZE
                && segment.addr.saturating_add(segment.size) <= STACK.start / 4 * 3;
            ensure!(
                has_room && segment.file_size <= segment.size,
                "it is damaged: a segment has an impossible place or size"
            );
        }
        let entry = header.entry.wrapping_add(base);
        let has_entry = segments.iter().any(|segment| {
            segment.flags & PF_X != 0
                && (segment.addr..segment.addr + segment.size).contains(&entry)
        });
        ensure!(has_entry, "it has no entry point in its code: is it a library?");
        let (at, list_len) = (header.segments_at, header.segments.into());
        let holder = segments.iter().find(|it| (it.offset..it.offset + it.file_size).contains(&at));
        let list_addr = holder.map_or(0, |segment| segment.addr + (at - segment.offset));
        Ok(Self { file, segments, entry, list_addr, list_len, stack_access })
    }

    /// Loads the segments into an empty `space`, and returns the address behind them, where the
    /// heap starts.
    pub fn load(&self, space: &mut Space<'_>) -> Result<u64, AllocError> {
        let mut brk = 0;
        for segment in &self.segments {
            let pages = segment.addr - segment.addr % PAGE_SIZE
                ..(segment.addr + segment.size).next_multiple_of(PAGE_SIZE);
            // The segment before may end in this one's first page, which then needs the access of
            // both.
            let (first, shared) = (pages.start..pages.start + PAGE_SIZE, space.access(pages.start));
            space.fill(pages.clone(), READ_WRITE, Backing::Reserved)?;
            space.protect(pages.clone(), READ_WRITE)?;
            let mut reader = Reader::new(self.file, segment.offset);
            let mut copy = |piece: &mut [u8]| reader.read(piece);
            space.visit(segment.addr, segment.file_size, PROT_WRITE, &mut copy);
            brk = pages.end.max(brk);
            space.protect(pages, segment.access())?;
            space.protect(first, segment.access() | shared)?;
        }
        Ok(brk)
    }
}

impl Segment {
    fn access(&self) -> u32 {
        let bit = |flag: u32, access: u32| if self.flags & flag != 0 { access } else { 0 };
        PROT_READ | bit(PF_W, PROT_WRITE) | bit(PF_X, PROT_EXEC)
    }
}
