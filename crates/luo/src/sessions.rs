//! Checking a subtree that came in, and listing its sessions and files.
//!
//! The subtree is made of pointers that another kernel wrote, and any of them may be wrong. So all
//! of it is checked before anything is taken from it. Nothing here writes to the subtree, so one
//! that is refused can still be passed on to the next kernel.

use alloc::string::ToString;
use alloc::vec::Vec;

use baton_kho::{Claims, Error, Violation};
use baton_mem::PhysMemory;
use zerocopy::{FromBytes, Immutable};

use crate::abi::{
    Block, FileBlock, FileEntry, MAX_BLOCKS, MEMFD_VERSION, Root, SessionBlock, SessionEntry,
    VERSION, unpadded,
};
use crate::content::{Content, claim_page};
use crate::sort::sort;

/// A subtree `LUO` that has passed all checks.
pub struct Luo {
    /// The subtree's blob.
    pub root: Root,
    /// The sessions, sorted by name.
    pub sessions: Vec<Session>,
}

/// A session that has passed all checks.
pub struct Session {
    pub(crate) entry: SessionEntry,
    /// The session's memfds, sorted by token.
    pub files: Vec<Memfd>,
    /// The session's files of other kinds, sorted by token.
    pub others: Vec<OtherFile>,
}

/// A file of a kind that this crate does not know. There is no way to find its pages, so they stay
/// unclaimed, and a relay passes them on with all other unclaimed pages.
#[derive(Clone, Copy, Debug)]
pub struct OtherFile {
    /// The file's number in the session.
    pub token: u64,
    kind: [u8; 48],
}

impl OtherFile {
    /// The name of the file's kind, with the version.
    pub fn kind(&self) -> &[u8] {
        unpadded(&self.kind)
    }
}

/// A memfd that has passed all checks.
#[derive(Clone, Copy, Debug)]
pub struct Memfd {
    /// The file's number in the session.
    pub token: u64,
    /// The file's length in bytes.
    pub size: u64,
    /// The address of the file's first folio, or 0 if it has none.
    pub addr: u64,
    /// The address of the file's record.
    pub(crate) record: u64,
}

impl Session {
    /// The session's name.
    pub fn name(&self) -> &[u8] {
        unpadded(&self.entry.name)
    }

    /// The memfd with this token.
    pub fn file(&self, token: u64) -> Option<&Memfd> {
        self.files.binary_search_by_key(&token, |file| file.token).ok().map(|at| &self.files[at])
    }

    /// Checks the session that `entry` describes, and claims the pages of its memfds.
    fn claim(
        entry: SessionEntry,
        memory: &dyn PhysMemory,
        claims: &mut dyn Claims,
    ) -> Result<Self, Error> {
        if !(1..entry.name.len()).contains(&unpadded(&entry.name).len()) {
            return Err(Violation::Structure("a session's name is empty, or has no end").into());
        }
        let (mut files, mut others) = (Vec::new(), Vec::new());
        let claim_file = &mut |file: &FileEntry, claims: &mut dyn Claims| {
            if unpadded(&file.kind) != MEMFD_VERSION.as_bytes() {
                others.try_reserve(1)?;
                others.push(OtherFile { token: file.token.get(), kind: file.kind });
                return Ok(());
            }
            let (record, mut addr) = (file.record.get(), None);
            let content = Content::claim(record, memory, claims)?;
            content.claim_folios(memory, claims, &mut |extent| {
                addr = addr.or(Some(extent.folio.frame().addr()))
            })?;
            files.try_reserve(1)?;
            files.push(Memfd {
                token: file.token.get(),
                size: content.size,
                addr: addr.unwrap_or(0),
                record,
            });
            Ok(())
        };
        FileBlock::claim_chain("a block of files", entry.files.get(), memory, claims, claim_file)?;
        sort(&mut files, |one, other| one.token < other.token);
        sort(&mut others, |one, other| one.token < other.token);
        let session = Self { entry, files, others };
        let (files, others) = (&session.files, &session.others);
        let count = (files.len() + others.len()) as u64;
        if entry.count != count {
            Err(Violation::Count("the files of a session", entry.count.get(), count).into())
        } else if files.windows(2).any(|pair| pair[0].token == pair[1].token)
            || others.windows(2).any(|pair| pair[0].token == pair[1].token)
            || others.iter().any(|other| session.file(other.token).is_some())
        {
            Err(Violation::Structure("two files of a session have the same token").into())
        } else {
            Ok(session)
        }
    }
}

impl Luo {
    /// Checks the subtree whose blob is `size` bytes at `addr`, and claims each of its pages. A
    /// page can be claimed only once, so this finds any cycle, and any page that has two uses. The
    /// content of the files is not read.
    pub fn claim(
        addr: u64,
        size: u64,
        memory: &dyn PhysMemory,
        claims: &mut dyn Claims,
    ) -> Result<Self, Error> {
        const WHAT: &str = "its blob";
        let root: Root = *claim_page(WHAT, addr, memory, claims)?;
        let version = unpadded(&root.version);
        if version != VERSION.as_bytes() {
            return Err(Violation::UnknownVersion(WHAT, version.escape_ascii().to_string()).into());
        }
        if size < size_of::<Root>() as u64 {
            return Err(Violation::BadSize(WHAT, size).into());
        }
        if root.shared_state != 0 {
            claim_page::<()>("the page of shared state", root.shared_state.get(), memory, claims)?;
        }
        let mut sessions = Vec::new();
        let claim_session = &mut |entry: &SessionEntry, claims: &mut dyn Claims| {
            sessions.try_reserve(1)?;
            sessions.push(Session::claim(*entry, memory, claims)?);
            Ok(())
        };
        SessionBlock::claim_chain(
            "a block of sessions",
            root.sessions.get(),
            memory,
            claims,
            claim_session,
        )?;
        sort(&mut sessions, |one, other| one.name() < other.name());
        if sessions.windows(2).any(|pair| pair[0].name() == pair[1].name()) {
            return Err(Violation::Structure("two sessions have the same name").into());
        }
        Ok(Self { root, sessions })
    }

    /// The session with this name.
    pub fn session(&self, name: &[u8]) -> Option<&Session> {
        self.sessions.iter().find(|session| session.name() == name)
    }
}

type Visit<'a, T> = &'a mut dyn FnMut(&T, &mut dyn Claims) -> Result<(), Error>;

impl<T: FromBytes + Immutable, const N: usize> Block<T, N> {
    /// Claims each block of the list that starts at `next`, and shows each entry to `visit`.
    fn claim_chain(
        what: &'static str,
        mut next: u64,
        memory: &dyn PhysMemory,
        claims: &mut dyn Claims,
        visit: Visit<'_, T>,
    ) -> Result<(), Error> {
        for _ in 0..MAX_BLOCKS {
            if next == 0 {
                break;
            }
            let block: &Self = claim_page(what, next, memory, claims)?;
            let count = block.count.get();
            let entries = block.entries.get(..count as usize).filter(|_| count > 0);
            for entry in entries.ok_or(Violation::BadSize(what, count))?.iter() {
                visit(entry, claims)?;
            }
            next = block.next.get();
        }
        if next == 0 {
            Ok(())
        } else {
            Err(Violation::Structure("a chain has too many blocks").into())
        }
    }
}
