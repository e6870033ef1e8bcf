//! A machine's physical memory, read a piece at a time.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use baton_mem::{PhysMemory, Span, SpanSet};
use object::elf::{FileHeader32, FileHeader64, PT_LOAD};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{Endianness, ReadCache};
use serde_json::json;

use super::qmp::Qmp;
use crate::instance::RAM_FILE;

/// A reader stops here, however much a damaged handover points at.
const MAX_METADATA: u64 = 256 << 20;

pub struct Dump {
    /// Each run of memory, with its offset in the file.
    segments: Vec<(Span, u64)>,
    backing: Backing,
}

enum Backing {
    File(File),
    /// QEMU saves each piece to the file on request. The machine is paused meanwhile.
    Live {
        qmp: RefCell<Qmp>,
        window: PathBuf,
        was_running: bool,
    },
}

/// QEMU's pc machine moves all beyond 3 GiB to above 4 GiB, if it has 3.5 GiB or more.
pub fn pc_layout(size: u64, low_ram: Option<u64>) -> Vec<(Span, u64)> {
    let low = low_ram.unwrap_or(if size >= 7 << 29 { 3 << 30 } else { size }).min(size);
    [(0, low, 0), (1 << 32, size - low, low)]
        .into_iter()
        .filter_map(|(addr, len, offset)| Some((Span::inside(addr, len)?, offset)))
        .collect()
}

fn elf_layout<Elf: FileHeader<Endian = Endianness>>(file: &File) -> Result<Vec<(Span, u64)>> {
    let data = &ReadCache::new(file);
    let header = Elf::parse(data)?;
    let endian = header.endian()?;
    ensure!(header.e_type(endian) == object::elf::ET_CORE, "it is an ELF file, but not a dump");
    let mut segments = Vec::new();
    for segment in header
        .program_headers(endian, data)?
        .iter()
        .filter(|segment| segment.p_type(endian) == PT_LOAD)
    {
        let (offset, len) = segment.file_range(endian);
        ensure!(offset.saturating_add(len) <= file.metadata()?.len(), "the dump is truncated");
        segments
            .extend(Span::exact(segment.p_paddr(endian).into(), len).map(|span| (span, offset)));
    }
    Ok(segments)
}

impl Dump {
    /// A raw RAM file, or an ELF dump.
    pub fn open(path: &Path, low_ram: Option<u64>) -> Result<Self> {
        let file = File::open(path)?;
        let mut magic = [0; 5];
        file.read_exact_at(&mut magic, 0).context("it is not a dump")?;
        let segments = match &magic {
            b"\x7fELF\x01" => elf_layout::<FileHeader32<Endianness>>(&file)?,
            b"\x7fELF\x02" => elf_layout::<FileHeader64<Endianness>>(&file)?,
            _ => pc_layout(file.metadata()?.len(), low_ram),
        };
        Ok(Self { segments, backing: Backing::File(file) })
    }

    /// The RAM of a running machine that keeps it in a file. This one can be written.
    pub fn shared_ram(instance: &Path) -> Result<Self> {
        let file = File::options().read(true).write(true).open(instance.join(RAM_FILE))?;
        Ok(Self { segments: pc_layout(file.metadata()?.len(), None), backing: Backing::File(file) })
    }

    /// Any running machine.
    pub fn live(instance: &Path, low_ram: Option<u64>) -> Result<Self> {
        let mut qmp = Qmp::connect(instance)?;
        let size = qmp.call("query-memory-size-summary", json!({}))?["base-memory"]
            .as_u64()
            .context("QEMU gave no size")?;
        let was_running = qmp.call("query-status", json!({}))?["running"] == true;
        qmp.call("stop", json!({}))?;
        let backing =
            Backing::Live { qmp: RefCell::new(qmp), window: instance.join("window"), was_running };
        Ok(Self { segments: pc_layout(size, low_ram), backing })
    }

    pub fn spans(&self) -> SpanSet {
        self.segments.iter().map(|(span, _)| *span).collect()
    }

    /// The file offset of `addr`, and how many bytes follow it in its segment.
    fn locate(&self, addr: u64) -> Result<(u64, u64)> {
        let found =
            self.segments.iter().find(|(span, _)| (span.addr()..span.end_addr()).contains(&addr));
        let (span, offset) = found.with_context(|| format!("{addr:#x} is not in the dump"))?;
        Ok((offset + addr - span.addr(), span.end_addr() - addr))
    }

    pub fn read(&self, mut addr: u64, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let (offset, left) = self.locate(addr)?;
            let (part, rest) = buffer.split_at_mut(left.min(buffer.len() as u64) as usize);
            match &self.backing {
                Backing::File(file) => file.read_exact_at(part, offset)?,
                Backing::Live { qmp, window, .. } => {
                    qmp.borrow_mut().call(
                        "pmemsave",
                        json!({ "val": addr, "size": part.len(), "filename": window }),
                    )?;
                    File::open(window)?.read_exact_at(part, 0)?;
                }
            }
            (addr, buffer) = (addr + part.len() as u64, rest);
        }
        Ok(())
    }

    pub fn write(&self, addr: u64, bytes: &[u8]) -> Result<()> {
        let Backing::File(file) = &self.backing else {
            anyhow::bail!("this machine's RAM is not in a file")
        };
        Ok(file.write_all_at(bytes, self.locate(addr)?.0)?)
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader { dump: self, pieces: RefCell::default(), total: 0.into() }
    }
}

impl Drop for Dump {
    fn drop(&mut self) {
        if let Backing::Live { qmp, was_running: true, .. } = &mut self.backing {
            let _ = qmp.get_mut().call("cont", json!({}));
        }
    }
}

/// A dump as the KHO crate reads it. It keeps only what has been asked for.
pub struct Reader<'a> {
    dump: &'a Dump,
    /// By address and length. They are lent out freely, so they are never freed.
    pieces: RefCell<BTreeMap<(u64, u64), &'static [u8]>>,
    total: std::cell::Cell<u64>,
}

impl Reader<'_> {
    /// All that has been read and is not zero, as lines of `ADDRESS HEX`.
    pub fn hex_lines(&self) -> String {
        let mut rows = BTreeMap::new();
        for (&(addr, _), bytes) in self.pieces.borrow().iter() {
            rows.extend(
                (addr..)
                    .step_by(32)
                    .zip(bytes.chunks(32))
                    .filter(|(_, row)| row.iter().any(|byte| *byte != 0)),
            );
        }
        let hex = |row: &[u8]| row.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        rows.iter()
            .map(|(addr, row)| format!("{addr:#x} {}\n", hex(row).trim_end_matches("00")))
            .collect()
    }
}

impl PhysMemory for Reader<'_> {
    fn bytes(&self, addr: u64, len: u64) -> Option<&[u8]> {
        if let Some(known) = self.pieces.borrow().get(&(addr, len)) {
            return Some(known);
        }
        self.total.set(self.total.get().checked_add(len).filter(|total| *total <= MAX_METADATA)?);
        let mut bytes = vec![0; len as usize];
        self.dump.read(addr, &mut bytes).ok()?;
        Some(self.pieces.borrow_mut().entry((addr, len)).or_insert(bytes.leak()))
    }
}
