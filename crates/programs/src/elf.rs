//! Loading a static executable, and laying out its stack as Linux does.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use anyhow::{Context as _, Result, ensure};
use baton_boot::{Reader, Source};
use baton_mem::{AllocError, PAGE_SIZE};
use zerocopy::{FromBytes, IntoBytes};

use crate::space::{EXECUTE, READ, STACK, Space, WRITE};

/// Where a position-independent executable is put.
const BASE: u64 = 0x5555_5540_0000;
const LOAD: u32 = 1;
const INTERPRETER: u32 = 3;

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

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Segment {
    kind: u32,
    flags: u32,
    offset: u64,
    addr: u64,
    _physical: u64,
    file_size: u64,
    size: u64,
    _align: u64,
}

/// An executable that has passed its checks.
pub struct Executable<'a> {
    file: &'a dyn Source,
    header: Header,
    /// Those that are loaded, at the addresses that they get.
    segments: Vec<Segment>,
    base: u64,
}

/// Where a program starts.
pub struct Start {
    pub rip: u64,
    pub rsp: u64,
    pub brk: u64,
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
        let is_static = segments.iter().all(|segment| segment.kind != INTERPRETER);
        ensure!(
            is_static,
            "it is linked dynamically: link it with -static, or in Rust with crt-static"
        );
        segments.retain(|segment| segment.kind == LOAD && segment.size > 0);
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
            segment.flags & 1 != 0 && (segment.addr..segment.addr + segment.size).contains(&entry)
        });
        ensure!(has_entry, "it has no entry point in its code: is it a library?");
        Ok(Self { file, header, segments, base })
    }

    /// Fills an empty `space`. `seed` is for the program's random bytes.
    pub fn load(&self, space: &mut Space<'_>, args: &[&str], seed: u64) -> Result<Start> {
        let mut brk = 0;
        for segment in &self.segments {
            let pages = segment.addr - segment.addr % PAGE_SIZE
                ..(segment.addr + segment.size).next_multiple_of(PAGE_SIZE);
            let (first, shared) = (pages.start..pages.start + PAGE_SIZE, space.access(pages.start));
            space.map(pages.clone(), READ | WRITE)?;
            let mut reader = Reader::new(self.file, segment.offset);
            space.visit(segment.addr, segment.file_size, WRITE, &mut |_, piece| reader.read(piece));
            let access =
                READ | u64::from(segment.flags & 2) | (u64::from(segment.flags & 1) * EXECUTE);
            brk = pages.end.max(brk);
            space.map(pages, access)?;
            space.map(first, access | shared)?;
        }
        let rip = self.header.entry.wrapping_add(self.base);
        Ok(Start {
            rip,
            rsp: self.write_stack(space, args, rip, seed).context(AllocError::OutOfMemory)?,
            brk,
        })
    }

    fn write_stack(
        &self,
        space: &mut Space<'_>,
        args: &[&str],
        entry: u64,
        seed: u64,
    ) -> Option<u64> {
        let mut top = STACK.end;
        let mut push = |bytes: &[u8], align: u64| {
            top = (top - bytes.len() as u64) / align * align;
            space.write(top, bytes).map(|()| top)
        };
        let mut words = alloc::vec![args.len() as u64];
        for arg in args {
            words.push(push(&[arg.as_bytes(), &[0]].concat(), 1)?);
        }
        let random = push([seed, seed.wrapping_mul(0x9e37_79b9_7f4a_7c15)].as_bytes(), 8)?;
        let at = self.header.segments_at;
        let holder = self
            .segments
            .iter()
            .find(|segment| (segment.offset..segment.offset + segment.file_size).contains(&at));
        let segments = holder.map_or(0, |segment| segment.addr + (at - segment.offset));
        // The ends of the arguments and of the environment, and then the auxiliary vector.
        words.extend([
            0,
            0,
            3,
            segments,
            4,
            size_of::<Segment>() as u64,
            5,
            self.header.segments.into(),
        ]);
        words.extend([6, PAGE_SIZE, 9, entry, 11, 0, 12, 0, 13, 0, 14, 0, 23, 0, 25, random, 0, 0]);
        push(words.as_bytes(), 16)
    }
}
