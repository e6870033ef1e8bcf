//! The subtree `LUO` of a draft. Baton's kernel writes only one session of whole files in single pages.

use anyhow::{Result, anyhow, bail};
use baton_luo::abi::{
    BLOCK_FILES, FileEntry, FolioEntry, MEMFD_VERSION, MemfdRecord, NAME, Root, SessionEntry,
    VERSION, padded,
};
use baton_mem::{Block, PAGE_SIZE};
use zerocopy::{FromZeros, Immutable, IntoBytes};

use super::draft::{Draft, WrongData};
use crate::machine::Machine;

const BLOCK_SESSIONS: usize = 51;

/// Its files have the tokens from 0 on.
pub struct Session {
    pub name: String,
    pub files: Vec<Memfd>,
}

#[derive(Clone)]
pub struct Memfd {
    pub kind: &'static str,
    pub size: u64,
    pub folios: Vec<Folio>,
}

#[derive(Clone, Copy)]
pub struct Folio {
    /// In pages.
    pub offset: u64,
    pub block: Block,
}

impl Memfd {
    /// The `blocks` in their order, each at the next offset that its size divides.
    pub fn of(blocks: &[Block]) -> Self {
        let (mut folios, mut end) = (Vec::new(), 0u64);
        for &block in blocks {
            let offset = end.next_multiple_of(block.order().pages());
            folios.push(Folio { offset, block });
            end = offset + block.order().pages();
        }
        Self { kind: MEMFD_VERSION, size: end * PAGE_SIZE, folios }
    }

    /// Writes its table and its record, and returns the record.
    fn write(&self, draft: &mut Draft) -> Result<u64> {
        let entry = |folio: &Folio| FolioEntry {
            frame: (folio.block.frame().number() | FolioEntry::DIRTY | FolioEntry::UP_TO_DATE)
                .into(),
            offset: folio.offset.into(),
        };
        let record = MemfdRecord {
            size: self.size.into(),
            folios: (self.folios.len() as u64).into(),
            table: draft.vmalloc(Vec::from_iter(self.folios.iter().map(entry)).as_bytes())?,
            ..MemfdRecord::new_zeroed()
        };
        draft.page(record.as_bytes())
    }

    pub fn crc(&self, draft: &mut Draft) -> Result<u32> {
        let (mut folios, mut crc, mut done) = (self.folios.clone(), crc32fast::Hasher::new(), 0);
        folios.sort_by_key(|folio| folio.offset);
        for Folio { offset, block } in folios {
            let start = offset * PAGE_SIZE;
            let len = block.order().bytes().min(self.size - start);
            crc.update(&vec![0; (start - done) as usize]);
            crc.update(&draft.content(block)?[..len as usize]);
            done = start + len;
        }
        crc.update(&vec![0; (self.size - done) as usize]);
        Ok(crc.finalize())
    }
}

impl Draft {
    /// Hands over `files` as one more session.
    pub fn session(&mut self, files: Vec<Memfd>) -> Result<()> {
        self.sessions.push(Session { name: format!("s{}", self.sessions.len()), files });
        Ok(())
    }

    /// Hands over `blocks` as the folios of one memfd.
    pub fn give_as_memfd(&mut self, blocks: &[Block]) -> Result<()> {
        self.session(vec![Memfd::of(blocks)])
    }
}

/// What the command `session` of Linux's init has to print.
pub struct Expected {
    name: String,
    lines: Vec<String>,
}

impl Expected {
    pub fn check(&self, machine: &mut Machine) -> Result<()> {
        let output = machine.run(&format!("session {} {}", self.name, self.lines.len()))?;
        let found: Vec<&str> = output.lines().filter(|line| line.starts_with("token ")).collect();
        for (index, expected) in self.lines.iter().enumerate() {
            let Some(found) = found.get(index) else {
                bail!("session {} lacks {expected}", self.name);
            };
            if found != expected {
                let error =
                    anyhow!("session {} should have {expected}, and has {found}", self.name);
                return Err(error.context(WrongData));
            }
        }
        Ok(())
    }
}

/// Adds the subtree, if the draft has sessions.
pub fn write(draft: &mut Draft) -> Result<Vec<Expected>> {
    let (mut entries, mut expected) = (Vec::new(), Vec::new());
    for Session { name, files } in std::mem::take(&mut draft.sessions) {
        let (mut listed, mut lines) = (Vec::new(), Vec::new());
        for (token, file) in (0u64..).zip(&files) {
            let record = file.write(draft)?.into();
            listed.push(FileEntry { kind: padded(file.kind), record, token: token.into() });
            lines.push(format!("token {token}: {} bytes, crc {:08x}", file.size, file.crc(draft)?));
        }
        entries.push(SessionEntry {
            name: padded(&name),
            files: chain(draft, &listed, BLOCK_FILES)?.into(),
            count: (files.len() as u64).into(),
        });
        expected.push(Expected { name, lines });
    }
    if !entries.is_empty() {
        let sessions = chain(draft, &entries, BLOCK_SESSIONS)?.into();
        let root =
            Root { version: padded(VERSION), updates: 1.into(), sessions, ..Root::new_zeroed() };
        draft.subtree(NAME, root.as_bytes())?;
    }
    Ok(expected)
}

/// Writes `entries` as a chain of blocks, and returns the first of those, or 0.
fn chain<T: IntoBytes + Immutable>(
    draft: &mut Draft,
    entries: &[T],
    per_block: usize,
) -> Result<u64> {
    let mut next = 0;
    for entries in entries.chunks(per_block).rev() {
        next =
            draft.page(&[[next, entries.len() as u64].as_bytes(), entries.as_bytes()].concat())?;
    }
    Ok(next)
}
