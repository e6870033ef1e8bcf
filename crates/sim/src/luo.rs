//! Writing the subtree `LUO`, in which Linux's Live Update Orchestrator hands over files.
//!
//! Tests of `baton-luo` need input that its own writer has not made, or a mistake in both
//! directions would go unnoticed. So this module shares no code with that crate, and builds each
//! struct from its bytes. It can also lay files out in ways that Linux may and Baton never does.
//! `crates/luo/src/abi.rs` has the format.

use baton_kho::Outgoing;
use baton_mem::PAGE_SIZE;

/// A memfd, which is Linux's kind of file in RAM, that is to be handed over.
#[derive(Clone, Debug, Default)]
pub struct Memfd {
    /// The number by which the file is known in its session, which is a named group of files.
    pub token: u64,
    /// The file's content. It has to be zeros wherever no folio covers it.
    pub bytes: Vec<u8>,
    /// The folios, or blocks of pages, that hold the content, in the order in which they are
    /// listed. Each is given by its offset in the file, in pages, and its order.
    pub folios: Vec<(u64, u32)>,
}

impl Memfd {
    /// Makes a file that lies in single pages and has no holes.
    pub fn plain(token: u64, bytes: &[u8]) -> Self {
        let folios = (0..(bytes.len() as u64).div_ceil(PAGE_SIZE)).map(|offset| (offset, 0));
        Self { token, bytes: bytes.to_vec(), folios: folios.collect() }
    }
}

/// Preserves `sessions`, adds the subtree `LUO`, and returns the address of its root. Each page of
/// the list of sessions gets `per_block` of them.
pub fn publish(outgoing: &mut Outgoing, sessions: &[(&str, Vec<Memfd>)], per_block: usize) -> u64 {
    let mut entries = Vec::new();
    for (name, files) in sessions {
        let file = |file: &Memfd| entry("memfd-v2", 48, [record(outgoing, file), file.token]);
        let files: Vec<Vec<u8>> = files.iter().map(file).collect();
        entries.push(entry(name, 64, [chain(outgoing, &files, 63), files.len() as u64]));
    }
    let (first, shared) = (chain(outgoing, &entries, per_block), page(outgoing, &words([1])));
    let root = page(outgoing, &entry("luo-v5", 8, [1, first, shared]));
    outgoing.add_subtree("LUO", root, 32).expect("the name is free");
    root
}

fn words(values: impl IntoIterator<Item = u64>) -> Vec<u8> {
    values.into_iter().flat_map(u64::to_le_bytes).collect()
}

/// The bytes of a struct that has a name, padded to `name_size`, and then `values`.
fn entry(name: &str, name_size: usize, values: impl IntoIterator<Item = u64>) -> Vec<u8> {
    [name.as_bytes(), &vec![0; name_size - name.len()], &words(values)].concat()
}

/// Preserves a folio that starts with `bytes`, and returns its address.
fn folio(outgoing: &mut Outgoing, order: u32, bytes: &[u8]) -> u64 {
    let mut folio = outgoing.alloc_preserve(PAGE_SIZE << order).expect("the machine has room");
    for (slot, byte) in folio.iter_mut().zip(bytes) {
        *slot = *byte;
    }
    folio.get().frame().addr()
}

fn page(outgoing: &mut Outgoing, bytes: &[u8]) -> u64 {
    folio(outgoing, 0, bytes)
}

/// Preserves `entries` as a linked list of pages, and returns the address of the first. Each page
/// starts with the address of the next and the number of its entries.
fn chain(outgoing: &mut Outgoing, entries: &[Vec<u8>], per_block: usize) -> u64 {
    let blocks = entries.chunks(per_block).rev();
    blocks.fold(0, |next, block| {
        page(outgoing, &[words([next, block.len() as u64]), block.concat()].concat())
    })
}

/// Preserves the content of `file`, the table of its folios and the struct that describes both.
/// Returns the address of that struct.
fn record(outgoing: &mut Outgoing, file: &Memfd) -> u64 {
    let mut table = Vec::new();
    for &(offset, order) in &file.folios {
        let content = file.bytes.get((offset * PAGE_SIZE) as usize..).unwrap_or(&[]);
        table.extend(words([(folio(outgoing, order, content) / PAGE_SIZE) | 3 << 52, offset]));
    }
    let pages: Vec<u64> =
        table.chunks(PAGE_SIZE as usize).map(|chunk| page(outgoing, chunk)).collect();
    let chunks = pages.chunks(511).rev();
    let first = chunks.fold(0, |next, chunk| page(outgoing, &words([&[next], chunk].concat())));
    let area = if pages.is_empty() { 0 } else { pages.len() as u64 | 1 << 32 };
    page(outgoing, &words([0, file.bytes.len() as u64, 1, file.folios.len() as u64, first, area]))
}
