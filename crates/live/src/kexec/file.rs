//! Reading and checking a successor's ELF file.
//!
//! The file may be damaged, or may ask for something that this crate cannot do. After the jump it
//! would be too late to find out. So [`Kernel::parse`] checks the configuration, the segments and
//! the relocations, and the loader relies on those checks.
#![forbid(unsafe_code)]

use core::ops::Range;

use bootloader_api::BootloaderConfig;
use bootloader_api::config::Mapping;
use elf::ElfBytes;
use elf::abi::*;
use elf::endian::LittleEndian;
use elf::file::Class;
use elf::relocation::{Rela, RelaIterator};
use elf::segment::ProgramHeader;

use crate::area::PAGE;
use crate::error::Error;

/// The largest size of a segment or a stack that is accepted. It is small enough that no sum of
/// such sizes overflows.
const MAX_SIZE: u64 = 1 << 46;
const MAX_SEGMENTS: usize = 256;
/// The tag of packed relative relocations, for which the `elf` crate has no constant.
const DT_RELR: i64 = 36;
const RELA_SIZE: usize = 24;
const CUT_OR_DAMAGED: Error = Error::BadFile("it is cut short, or its headers are damaged");

/// A kernel's file that has passed each check which does not depend on where it is loaded.
pub struct Kernel<'a> {
    pub file: &'a [u8],
    pub config: BootloaderConfig,
    elf: ElfBytes<'a, LittleEndian>,
    relocations: &'a [u8],
}

impl<'a> Kernel<'a> {
    pub fn parse(file: &'a [u8]) -> Result<Self, Error> {
        if !file.starts_with(&ELFMAGIC) {
            return Err(Error::BadFile("it is no ELF file"));
        }
        let elf = ElfBytes::minimal_parse(file).map_err(|_| CUT_OR_DAMAGED)?;
        let header = elf.ehdr;
        if header.class != Class::ELF64
            || header.e_machine != EM_X86_64
            || !matches!(header.e_type, ET_EXEC | ET_DYN)
        {
            return Err(Error::BadFile("it is no executable for x86_64"));
        }
        let mut kernel = Self { file, config: read_config(&elf)?, elf, relocations: &[] };
        kernel.check_config()?;
        kernel.check_segments()?;
        kernel.relocations = kernel.find_relocations()?;
        kernel.check_relocations()?;
        Ok(kernel)
    }

    pub fn entry(&self) -> u64 {
        self.elf.ehdr.e_entry
    }

    pub fn is_position_independent(&self) -> bool {
        self.elf.ehdr.e_type == ET_DYN
    }

    /// The program headers of one `kind`.
    pub fn headers(&self, kind: u32) -> impl Iterator<Item = ProgramHeader> {
        self.elf.segments().into_iter().flatten().filter(move |header| header.p_type == kind)
    }

    /// The segments that are loaded and are not empty.
    pub fn segments(&self) -> impl Iterator<Item = ProgramHeader> {
        self.headers(PT_LOAD).filter(|segment| segment.p_memsz > 0)
    }

    /// The virtual addresses at which the kernel is linked, from the first page of its lowest
    /// segment to the end of its highest.
    pub fn extent(&self) -> Range<u64> {
        let start = self.segments().map(|segment| segment.p_vaddr).min().unwrap_or(0);
        let end = self.segments().map(|segment| addresses(&segment).end).max().unwrap_or(0);
        start / PAGE * PAGE..end
    }

    /// Copies `segment` to `memory`, which is zeroed and large enough, and applies its relocations.
    /// The kernel will run `bias` bytes above the addresses at which it is linked.
    pub fn write_segment(&self, segment: &ProgramHeader, bias: u64, memory: &mut [u8]) {
        let content = self.elf.segment_data(segment).unwrap_or(&[]);
        memory[..content.len()].copy_from_slice(content);
        for relocation in self.relocations().filter(|it| holds_word(segment, it.r_offset)) {
            let value = bias.wrapping_add_signed(relocation.r_addend);
            let at = (relocation.r_offset - segment.p_vaddr) as usize;
            memory[at..][..8].copy_from_slice(&value.to_le_bytes());
        }
    }

    fn check_config(&self) -> Result<(), Error> {
        let mappings = &self.config.mappings;
        let cause = if mappings.physical_memory.is_none() {
            "it does not set mappings.physical_memory, so it could not reach what is kept"
        } else if mappings.aslr {
            "it sets mappings.aslr"
        } else if mappings.kernel_base != Mapping::Dynamic && !self.is_position_independent() {
            "it sets mappings.kernel_base, and is not position-independent"
        } else if !(PAGE..=MAX_SIZE).contains(&self.config.kernel_stack_size) {
            "its kernel_stack_size is less than a page, or absurdly large"
        } else {
            return Ok(());
        };
        Err(Error::Unsupported(cause))
    }

    fn check_segments(&self) -> Result<(), Error> {
        if self.elf.segments().is_none_or(|table| table.len() > MAX_SEGMENTS) {
            return Err(CUT_OR_DAMAGED);
        }
        for segment in self.headers(PT_LOAD) {
            let is_valid = self.elf.segment_data(&segment).is_ok()
                && (segment.p_filesz..=MAX_SIZE).contains(&segment.p_memsz)
                && segment.p_vaddr.checked_add(segment.p_memsz).is_some()
                && segment.p_vaddr % PAGE == segment.p_offset % PAGE;
            if !is_valid {
                return Err(CUT_OR_DAMAGED);
            }
        }
        if self.headers(PT_TLS).count() > 1 {
            return Err(Error::Unsupported("it has more than one segment for TLS"));
        }
        let mut code = self.segments().filter(|segment| segment.p_flags & PF_X != 0);
        if !code.any(|segment| addresses(&segment).contains(&self.entry())) {
            return Err(Error::BadFile("its entry point is not in its code"));
        }
        Ok(())
    }

    fn find_relocations(&self) -> Result<&'a [u8], Error> {
        let Some(header) = self.headers(PT_DYNAMIC).next() else { return Ok(&[]) };
        let bytes = self.elf.segment_data(&header).map_err(|_| CUT_OR_DAMAGED)?;
        let (mut addr, mut size) = (0, 0);
        for entry in elf::dynamic::DynamicTable::new(LittleEndian, Class::ELF64, bytes) {
            match entry.d_tag {
                DT_NULL => break,
                DT_RELA => addr = entry.d_ptr(),
                DT_RELASZ => size = entry.d_val() as usize,
                DT_NEEDED | DT_JMPREL => {
                    return Err(Error::Unsupported("it needs a shared library"));
                }
                DT_REL | DT_RELR => {
                    return Err(Error::Unsupported("its relocations are not of the form RELA"));
                }
                _ => {}
            }
        }
        let table = self.segments().find_map(|segment| {
            let content = self.elf.segment_data(&segment).ok()?;
            content.get(addr.checked_sub(segment.p_vaddr)? as usize..)?.get(..size)
        });
        match table {
            _ if size == 0 && addr == 0 => Ok(&[]),
            Some(table) if size.is_multiple_of(RELA_SIZE) => Ok(table),
            _ => Err(Error::BadFile("its table of relocations is damaged")),
        }
    }

    fn relocations(&self) -> impl Iterator<Item = Rela> {
        RelaIterator::new(LittleEndian, Class::ELF64, self.relocations)
    }

    fn check_relocations(&self) -> Result<(), Error> {
        // A relocation nearly always lies in the same segment as the one before it. Parsing the
        // headers again is slow, so that segment is tried first.
        let mut last: Option<ProgramHeader> = None;
        for relocation in self.relocations() {
            if relocation.r_type != R_X86_64_RELATIVE {
                return Err(Error::Unsupported(
                    "it has a relocation that is not R_X86_64_RELATIVE",
                ));
            }
            let holds = |segment: &ProgramHeader| holds_word(segment, relocation.r_offset);
            last = last.filter(holds).or_else(|| self.segments().find(holds));
            last.ok_or(Error::BadFile("a relocation lies outside its segments"))?;
        }
        Ok(())
    }
}

pub fn addresses(segment: &ProgramHeader) -> Range<u64> {
    segment.p_vaddr..segment.p_vaddr.saturating_add(segment.p_memsz)
}

/// Whether all 8 bytes at `addr` lie in `segment`.
fn holds_word(segment: &ProgramHeader, addr: u64) -> bool {
    addr >= segment.p_vaddr && addr.checked_add(8).is_some_and(|end| end <= addresses(segment).end)
}

/// Reads the `BootloaderConfig` that the macro `entry_point!` puts into a section of the file.
fn read_config(elf: &ElfBytes<'_, LittleEndian>) -> Result<BootloaderConfig, Error> {
    /// Where a serialized configuration has the major and the minor version of `bootloader_api`.
    const VERSION: Range<usize> = 16..20;
    let section = elf.section_header_by_name(".bootloader-config").map_err(|_| CUT_OR_DAMAGED)?;
    let section = section.ok_or(Error::BadFile("it has no entry_point! of bootloader_api"))?;
    let (bytes, _) = elf.section_data(&section).map_err(|_| CUT_OR_DAMAGED)?;
    let ours = BootloaderConfig::new_default().serialize();
    let config =
        BootloaderConfig::deserialize(bytes).ok().filter(|_| bytes[VERSION] == ours[VERSION]);
    config.ok_or(Error::Unsupported(
        "its BootloaderConfig is damaged, or from another version of bootloader_api",
    ))
}
