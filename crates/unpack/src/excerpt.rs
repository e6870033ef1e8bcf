//! Reading one file from a compressed initrd when there is no memory to unpack all of it.
//!
//! The initrd is unpacked as a stream, and only the entries that could matter for the file are
//! kept. Those form a small cpio archive, in which the ordinary reader then finds the file.
//!
//! Links make this harder. A link that is met late in the stream may lead to an entry that has
//! already gone by. So the stream is read again, until a pass learns of nothing new to keep.

use alloc::vec::Vec;

use crate::error::Error;
use crate::unpack;

const HEADER_SIZE: usize = 110;
/// This constant and the next four are the offsets of fields in a cpio header. Each field is eight
/// hexadecimal digits.
const INODE: usize = 6;
const MODE: usize = 14;
const LINKS: usize = 38;
const DATA_SIZE: usize = 54;
const NAME_SIZE: usize = 94;
const TYPE_MASK: usize = 0o170_000;
const SYMLINK: usize = 0o120_000;
/// The longest name or link target that is read. Linux accepts no longer paths either.
const MAX_PATH: usize = 4096;
/// The most names, and the most inodes, that are kept. This bounds the memory and the number of
/// passes that a long chain of links can take.
const MAX_WANTED: usize = 32;

/// The entries of an initrd that may be needed to find one file. Together they are a cpio archive.
pub struct Excerpt<'a> {
    initrd: &'a [u8],
    wanted: Wanted,
    size: u64,
}

/// Which entries to keep. Keeping too many does no harm, so only the last component of a path is
/// compared.
#[derive(Clone, Default, PartialEq, Eq)]
struct Wanted {
    /// An entry is kept if its path ends in one of these components.
    names: Vec<Vec<u8>>,
    /// A hard link is kept if it has one of these inodes, because it may carry the content of a
    /// wanted name.
    inodes: Vec<usize>,
}

impl Wanted {
    fn add_path(&mut self, path: &[u8]) {
        for part in path.split(|byte| *byte == b'/') {
            if !self.has_name(part) && self.names.len() < MAX_WANTED {
                self.names.push(part.to_vec());
            }
        }
    }

    fn add_inode(&mut self, inode: usize) {
        if !self.inodes.contains(&inode) && self.inodes.len() < MAX_WANTED {
            self.inodes.push(inode);
        }
    }

    fn has_name(&self, part: &[u8]) -> bool {
        self.names.iter().any(|name| name == part)
    }
}

impl<'a> Excerpt<'a> {
    /// Works out which entries of `initrd` are needed to find `path`, in as many passes as its
    /// links take.
    pub fn new(initrd: &'a [u8], path: &[u8]) -> Result<Self, Error> {
        let mut excerpt = Self { initrd, wanted: Wanted::default(), size: 0 };
        // The entry that ends each archive is kept, because inode numbers count only within one
        // archive.
        excerpt.wanted.add_path(b"TRAILER!!!");
        excerpt.wanted.add_path(path);
        loop {
            let mut size = 0;
            let wanted = excerpt.run_filter(&mut |bytes| size += bytes.len() as u64)?;
            if wanted == excerpt.wanted {
                return Ok(Self { size, ..excerpt });
            }
            excerpt.wanted = wanted;
        }
    }

    /// The size of the excerpt in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Passes the bytes of the excerpt to `visit`, piece by piece.
    pub fn unpack(&self, visit: &mut dyn FnMut(&[u8])) -> Result<(), Error> {
        self.run_filter(visit).map(drop)
    }

    /// Makes one pass over the initrd, and passes the wanted entries to `visit`. The result is what
    /// is wanted once the links among those entries are taken into account.
    fn run_filter(&self, visit: &mut dyn FnMut(&[u8])) -> Result<Wanted, Error> {
        let wanted = self.wanted.clone();
        let mut filter = Filter { wanted, visit, head: Vec::new(), state: State::Head };
        unpack(self.initrd, &mut |bytes| filter.feed(bytes))?;
        // An entry that is cut short or damaged is passed on, so that the cpio reader reports it.
        (filter.visit)(&filter.head);
        Ok(filter.wanted)
    }
}

/// Takes a stream of cpio archives in pieces of any size, and passes on the entries that are
/// wanted.
struct Filter<'a> {
    wanted: Wanted,
    visit: &'a mut dyn FnMut(&[u8]),
    /// The start of the current entry, as much as is needed to decide about it: the header, the
    /// name and, for a symbolic link, the target.
    head: Vec<u8>,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    /// The filter is collecting `head`.
    Head,
    /// The filter has decided about the entry, and `left` bytes of its data are still to come.
    Data { left: usize, is_wanted: bool },
    /// `head` is not the start of an entry, so nothing after it can be read.
    Unreadable,
}

impl Filter<'_> {
    fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match self.state {
                State::Unreadable => return,
                State::Data { left, is_wanted } => {
                    let (now, later) = bytes.split_at(left.min(bytes.len()));
                    if is_wanted {
                        (self.visit)(now);
                    }
                    self.state = State::after(left - now.len(), is_wanted);
                    bytes = later;
                }
                State::Head if self.head.is_empty() && bytes[0] == 0 => bytes = &bytes[1..],
                State::Head => {
                    let missing = self.head_size().unwrap_or(HEADER_SIZE) - self.head.len();
                    let (now, later) = bytes.split_at(missing.min(bytes.len()));
                    self.head.extend(now);
                    bytes = later;
                    match self.head_size() {
                        Some(size) if size == self.head.len() => self.keep_or_skip(),
                        None if self.head.len() == HEADER_SIZE => self.state = State::Unreadable,
                        _ => {}
                    }
                }
            }
        }
    }

    /// The field of the header at `offset`. `None` while the header is incomplete, or if the field
    /// is not a number.
    fn number(&self, offset: usize) -> Option<usize> {
        let digits = self.head.get(..HEADER_SIZE)?.get(offset..offset + 8)?;
        usize::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    }

    /// The length of the target if the entry is a symbolic link, and otherwise 0.
    fn link_size(&self) -> Option<usize> {
        let is_link = self.number(MODE)? & TYPE_MASK == SYMLINK;
        self.number(DATA_SIZE).map(|size| if is_link && size <= MAX_PATH { size } else { 0 })
    }

    /// The size that `head` will have when it is complete. `None` until it holds a valid header.
    fn head_size(&self) -> Option<usize> {
        let is_newc = matches!(self.head.get(..6)?, b"070701" | b"070702");
        let name_size = self.number(NAME_SIZE).filter(|size| is_newc && *size <= MAX_PATH)?;
        Some((HEADER_SIZE + name_size).next_multiple_of(4) + self.link_size()?)
    }

    /// Decides about the entry whose `head` is complete. If that is a wanted link, what it leads to
    /// becomes wanted too.
    fn keep_or_skip(&mut self) {
        let [inode, links, size] = [INODE, LINKS, DATA_SIZE].map(|at| self.number(at).unwrap_or(0));
        let link_size = self.link_size().unwrap_or(0);
        let (front, target) = self.head.split_at(self.head.len() - link_size);
        let name = front[HEADER_SIZE..].split(|byte| *byte == 0).next().unwrap_or(&[]);
        let last_part = name.rsplit(|byte| *byte == b'/').find(|part| !part.is_empty());
        let is_named = last_part.is_some_and(|part| self.wanted.has_name(part));
        if is_named && link_size > 0 {
            self.wanted.add_path(target);
        } else if is_named && links > 1 && size == 0 {
            self.wanted.add_inode(inode);
        }
        let is_wanted = is_named || (links > 1 && self.wanted.inodes.contains(&inode));
        if is_wanted {
            (self.visit)(&self.head);
        }
        self.head.clear();
        self.state = State::after(size.next_multiple_of(4) - link_size, is_wanted);
    }
}

impl State {
    /// The state while `left` bytes of an entry are still to come.
    fn after(left: usize, is_wanted: bool) -> Self {
        if left == 0 { Self::Head } else { Self::Data { left, is_wanted } }
    }
}
