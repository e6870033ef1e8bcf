//! Unpacking only what it takes to find one file, for a kernel that has no memory for the rest.

use alloc::vec::Vec;

use crate::error::Error;
use crate::unpack;

const HEADER_SIZE: usize = 110;
/// Where a header has these numbers, as eight hexadecimal digits each.
const INODE: usize = 6;
const MODE: usize = 14;
const LINKS: usize = 38;
const DATA_SIZE: usize = 54;
const NAME_SIZE: usize = 94;
const TYPE_MASK: usize = 0o170_000;
const SYMLINK: usize = 0o120_000;
/// The longest name or link that is looked at. Linux takes no longer ones either.
const MAX_PATH: usize = 4096;
/// Bounds the memory and the passes that a web of links can take.
const MAX_WANTED: usize = 32;

/// The entries of an initrd that may lie on the way to one file. They are an archive again.
pub struct Excerpt<'a> {
    initrd: &'a [u8],
    wanted: Wanted,
    size: u64,
}

/// The last parts of the names that matter, and the inodes whose content another name carries.
#[derive(Clone, Default, PartialEq, Eq)]
struct Wanted {
    names: Vec<Vec<u8>>,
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
    /// Goes through `initrd` until it knows all that links on the way to `path` lead to.
    pub fn new(initrd: &'a [u8], path: &[u8]) -> Result<Self, Error> {
        let mut excerpt = Self { initrd, wanted: Wanted::default(), size: 0 };
        // The ends of the archives keep the inodes of one apart from those of the next.
        excerpt.wanted.add_path(b"TRAILER!!!");
        excerpt.wanted.add_path(path);
        loop {
            let mut size = 0;
            let wanted = excerpt.sift(&mut |bytes| size += bytes.len() as u64)?;
            if wanted == excerpt.wanted {
                return Ok(Self { size, ..excerpt });
            }
            excerpt.wanted = wanted;
        }
    }

    /// How many bytes it has.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Shows those bytes to `visit`, piece by piece.
    pub fn unpack(&self, visit: &mut dyn FnMut(&[u8])) -> Result<(), Error> {
        self.sift(visit).map(drop)
    }

    fn sift(&self, visit: &mut dyn FnMut(&[u8])) -> Result<Wanted, Error> {
        let wanted = self.wanted.clone();
        let mut sieve = Sieve { wanted, visit, head: Vec::new(), state: State::Head };
        unpack(self.initrd, &mut |bytes| sieve.feed(bytes))?;
        // What is cut short or makes no sense stays, for the cpio reader to name.
        (sieve.visit)(&sieve.head);
        Ok(sieve.wanted)
    }
}

/// Takes a stream of archives, and passes on the entries that are wanted.
struct Sieve<'a> {
    wanted: Wanted,
    visit: &'a mut dyn FnMut(&[u8]),
    /// The present entry as far as it takes to judge it: header, name, and the target of a link.
    head: Vec<u8>,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    Head,
    Data {
        left: usize,
        is_wanted: bool,
    },
    /// `head` is no entry, so nothing after it can be read.
    Lost,
}

impl Sieve<'_> {
    fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match self.state {
                State::Lost => return,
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
                        Some(size) if size == self.head.len() => self.judge(),
                        None if self.head.len() == HEADER_SIZE => self.state = State::Lost,
                        _ => {}
                    }
                }
            }
        }
    }

    fn number(&self, offset: usize) -> Option<usize> {
        let digits = self.head.get(..HEADER_SIZE)?.get(offset..offset + 8)?;
        usize::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    }

    /// How long the target is, if the entry is a symbolic link, and else 0.
    fn link_size(&self) -> Option<usize> {
        let is_link = self.number(MODE)? & TYPE_MASK == SYMLINK;
        self.number(DATA_SIZE).map(|size| if is_link && size <= MAX_PATH { size } else { 0 })
    }

    /// The size that `head` is to have, once it holds a sound header.
    fn head_size(&self) -> Option<usize> {
        let is_newc = matches!(self.head.get(..6)?, b"070701" | b"070702");
        let name_size = self.number(NAME_SIZE).filter(|size| is_newc && *size <= MAX_PATH)?;
        Some((HEADER_SIZE + name_size).next_multiple_of(4) + self.link_size()?)
    }

    fn judge(&mut self) {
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
