//! Turning Baton's session back into files of the store.
//!
//! The pages of each memfd become a file where they lie, and the pages that described the memfd are
//! freed. That cannot be undone halfway. So everything that could fail, such as a bad name or too
//! little memory, is checked first, and the session is either taken whole or left whole.

use alloc::format;
use alloc::vec::Vec;
use core::iter;

use anyhow::{Context, Result, bail, ensure};
use baton_boot::Source;
use baton_kho::Incoming;
use baton_mem::{AllocError, Frame, Order, PAGE_SIZE, Pages, PhysMemory};
use baton_store::Store;
use baton_store::format::MAX_NAME;
use zerocopy::{FromBytes, IntoBytes};

use crate::abi::{FileBlock, NAME, Root, SessionBlock, unpadded};
use crate::content::Content;
use crate::lookup::LookupOnly;
use crate::open::OpenMemfd;
use crate::sessions::{Luo, Memfd, Session};
use crate::sort::sort;
use crate::{INDEX_TOKEN, SESSION};

/// Moves Baton's session, if it has an index, from `luo` and `incoming` to `store`.
pub(crate) fn adopt(luo: &mut Luo, incoming: &mut Incoming, store: &mut Store) -> Result<()> {
    let Some((session, index)) = session_of_store(luo) else { return Ok(()) };
    if let Some(other) = session.others.first() {
        bail!("token {} is of the unknown kind {}", other.token, other.kind().escape_ascii());
    }
    let names = read_index(session, index, incoming)?;
    check_room(session, &names, incoming, store)?;

    for (name, file) in named_files(session, &names) {
        let content = Content::claim(file.record, incoming, &mut LookupOnly(incoming))?;
        let (mut place, mut done) = (0, 0);
        let mut pieces = iter::from_fn(|| next_piece(&content, &mut place, &mut done, incoming));
        name.map_or(Ok(()), |name| store.adopt(&name, file.size, &mut pieces))?;
        // What the store has not taken is freed, since each piece is claimed as it is yielded.
        for piece in pieces {
            drop(piece);
        }
        for block in content.table.blocks.iter().chain(&content.table.chunks) {
            incoming.restore_pages(block.span())?;
        }
        free(file.record, incoming)?;
    }
    let mut next = session.entry.files.get();
    while next != 0 {
        let addr = next;
        next = read::<FileBlock>(addr, incoming)?.next.get();
        free(addr, incoming)?;
    }
    luo.sessions.retain(|session| session.name() != SESSION.as_bytes());
    if luo.sessions.is_empty() { finish(luo.root, incoming) } else { unlist(luo.root, incoming) }
}

/// Baton's session and its index. A session of that name that has no index is another program's.
pub(crate) fn session_of_store(luo: &Luo) -> Option<(&Session, &Memfd)> {
    let session = luo.session(SESSION.as_bytes())?;
    Some((session, session.file(INDEX_TOKEN)?))
}

/// The names in an index.
fn split(index: &[u8]) -> impl Iterator<Item = &[u8]> {
    index.split_inclusive(|byte| *byte == 0).map(unpadded)
}

/// Reads the index, and checks that each name is valid, is unique, and has a file.
fn read_index(session: &Session, index: &Memfd, incoming: &Incoming) -> Result<Vec<u8>> {
    let most = session.files.len() as u64 * (MAX_NAME as u64 + 1);
    ensure!(index.size <= most, "its index is too long for {} file(s)", session.files.len() - 1);
    let (mut bytes, mut names) = (Vec::new(), Vec::new());
    bytes.try_reserve_exact(index.size as usize).map_err(AllocError::from)?;
    for chunk in OpenMemfd::open(incoming, index)?.chunks() {
        bytes.extend_from_slice(chunk);
    }
    ensure!(bytes.last().is_none_or(|byte| *byte == 0), "its index does not end with a zero byte");
    names.try_reserve_exact(session.files.len()).map_err(AllocError::from)?;
    for (token, name) in (1..).zip(split(&bytes)) {
        ensure!(
            (1..=MAX_NAME).contains(&name.len()),
            "name {token} of its index has {} bytes",
            name.len()
        );
        ensure!(session.file(token).is_some(), "name {token} of its index has no file");
        names.push(name);
    }
    sort(&mut names, |one, other| one < other);
    let unnamed = &session.files[1 + names.len()..];
    let is_taken = unnamed.iter().any(|file| names.binary_search(&&spare_name(file)[..]).is_ok());
    ensure!(
        !is_taken && names.windows(2).all(|pair| pair[0] != pair[1]),
        "its index has a name twice"
    );
    Ok(bytes)
}

/// The name for a file that the index does not list. Memfds of other sessions are named alike.
fn spare_name(file: &Memfd) -> Vec<u8> {
    format!("luo/{SESSION}/{}", file.token).into_bytes()
}

/// Each memfd of the session, with the name that it gets in the store. The index gets none.
fn named_files<'a>(
    session: &'a Session,
    index: &'a [u8],
) -> impl Iterator<Item = (Option<Vec<u8>>, &'a Memfd)> {
    let mut names = split(index);
    session.files.iter().map(move |file| {
        let name = || names.next().map_or_else(|| spare_name(file), <[u8]>::to_vec);
        ((file.token != INDEX_TOKEN).then(name), file)
    })
}

/// Checks that no name is in use, and that there is enough memory to fill the holes of the files
/// with zeroed pages and to list the files in the store's index.
fn check_room(session: &Session, index: &[u8], incoming: &Incoming, store: &Store) -> Result<()> {
    let (mut zero_pages, mut index_bytes) = (0, 0);
    for (name, file) in named_files(session, index) {
        let name = name.unwrap_or_default();
        ensure!(store.file(&name).is_none(), "there is a file {} already", name.escape_ascii());
        let pages = file.size.div_ceil(PAGE_SIZE);
        let (mut holes, mut runs, mut last) = (pages, 0, None);
        let content = Content::claim(file.record, incoming, &mut LookupOnly(incoming))?;
        content.claim_folios(incoming, &mut LookupOnly(incoming), &mut |extent| {
            let used = extent.folio.order().pages().min(pages.saturating_sub(extent.offset));
            let first = extent.folio.frame().number();
            if extent.has_data && used > 0 {
                // A run of the store's index lists rising pages out of one group of 64.
                let goes_on = last.is_some_and(|last: u64| last < first && last / 64 == first / 64);
                runs += u64::from(!goes_on) + (used - 1) / 64;
                (holes, last) = (holes - used, Some(first + used - 1));
            }
        })?;
        zero_pages += holes;
        // Each page of a hole may be a run of its own, and cut another in two.
        index_bytes += Store::index_bytes(name.len(), runs + 2 * holes);
    }
    let usage = incoming.memory().usage(None);
    // The index counts twice to leave room for the heap, which holds the smaller list of a table's
    // pages.
    let needed = zero_pages + 2 * Store::pages_for_index(index_bytes);
    ensure!(needed <= usage.free - usage.scratch_free, AllocError::OutOfMemory);
    Ok(())
}

/// Returns the next pages of a file: a folio that it claims, or a zeroed page for a hole. `place`
/// is the position in the table, and `done` is how many pages of the file have been returned.
///
/// It goes on to the end of the table, so that folios beyond the file's size get freed too. Nothing
/// here can fail, since the table has been checked and the memory counted.
fn next_piece(
    content: &Content,
    place: &mut u32,
    done: &mut u64,
    incoming: &mut Incoming,
) -> Option<Pages> {
    let pages = content.size.div_ceil(PAGE_SIZE);
    loop {
        let next =
            (*place..content.entries).find_map(|at| Some((at, content.entry(at, incoming)?)));
        *place = next.as_ref().map_or(content.entries, |(at, _)| *at);
        let hole_end = next.as_ref().map_or(pages, |(_, entry)| entry.offset.min(pages));
        if *done < hole_end {
            *done += 1;
            return incoming.memory().alloc_zeroed(Order::PAGE).ok().map(Pages::from);
        }
        let (_, entry) = next?;
        *place += 1;
        let folio = incoming.restore_folio(Frame::at(entry.addr)?).ok()?;
        if entry.has_data {
            *done += folio.order().pages();
            return Some(folio.into());
        }
    }
}

fn read<T: FromBytes>(addr: u64, memory: &dyn PhysMemory) -> Result<T> {
    memory.read(addr).context("a page has gone")
}

fn frame(addr: u64) -> Result<Frame> {
    Frame::at(addr).context("a page is misaligned")
}

fn free(addr: u64, incoming: &mut Incoming) -> Result<()> {
    Ok(incoming.restore_free(frame(addr)?)?)
}

/// Frees what is left of a subtree whose only session was Baton's.
fn finish(root: Root, incoming: &mut Incoming) -> Result<()> {
    for addr in [root.sessions.get(), root.shared_state.get()].into_iter().filter(|addr| *addr != 0)
    {
        free(addr, incoming)?;
    }
    incoming.finish_subtree(NAME);
    Ok(())
}

/// Takes Baton's session out of a list that has other sessions too. The root must not change,
/// because the seal of the handover may hold its checksum.
fn unlist(root: Root, incoming: &mut Incoming) -> Result<()> {
    let (mut before, mut addr) = (None, root.sessions.get());
    loop {
        let mut block: SessionBlock = read(addr, incoming)?;
        let (next, count) = (block.next.get(), block.count.get() as usize);
        let found = block.entries[..count]
            .iter()
            .position(|entry| unpadded(&entry.name) == SESSION.as_bytes());
        let Some(at) = found else {
            (before, addr) = (Some(addr), next);
            continue;
        };
        if count > 1 {
            block.entries[at] = block.entries[count - 1];
            block.count -= 1;
        } else if let Some(before) = before {
            free(addr, incoming)?;
            (addr, block) = (before, read(before, incoming)?);
            block.next = next.into();
        } else {
            // The root has to go on pointing to this page, so the second block is copied into it.
            block = read(next, incoming)?;
            free(next, incoming)?;
        }
        incoming.page_mut(frame(addr)?)?.copy_from_slice(block.as_bytes());
        return Ok(());
    }
}
