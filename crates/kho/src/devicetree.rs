//! Reading a flattened device tree (FDT) that another kernel has written.
//!
//! An FDT is a tree of named nodes, each with named properties, stored as a stream of tokens. KHO
//! uses it as a small format that describes itself, and not to describe any device. Its bytes may
//! be damaged, so one pass checks every token and offset while it lists what it meets. All later
//! questions go to that list.

use alloc::string::ToString;
use alloc::vec::Vec;
use core::ffi::CStr;
use core::fmt;

use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, Immutable, KnownLayout};

use crate::error::Violation;

const MAGIC: u32 = 0xd00d_feed;
const VERSION: u32 = 17;
const BEGIN_NODE: u32 = 1;
const END_NODE: u32 = 2;
const PROPERTY: u32 = 3;
const NOP: u32 = 4;
const END: u32 = 9;
/// Printing recurses into each node, and a kernel's stack is small.
const MAX_DEPTH: usize = 16;
/// No FDT in a handover comes near this size. The limit bounds what reading one takes of the heap.
const MAX_SIZE: usize = 16 << 10;
/// A whole node or a property takes at least this many bytes of tokens.
const MIN_ITEM_SIZE: usize = 12;

#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    magic: U32,
    total_size: U32,
    struct_offset: U32,
    strings_offset: U32,
    reservations_offset: U32,
    version: U32,
    oldest_compatible: U32,
    _boot_cpu: U32,
    strings_size: U32,
    struct_size: U32,
}

/// A copy of a well-formed FDT, in which all names are printable ASCII. It prints as dts text.
#[derive(Clone, Debug)]
pub struct DeviceTree(pub(crate) Vec<u8>);

impl DeviceTree {
    /// Checks the FDT at the start of `bytes`.
    pub fn parse(bytes: &[u8]) -> Result<Self, Violation> {
        Ok(Self(Parsed::new(bytes, ascii_name)?.bytes.to_vec()))
    }
}

/// An FDT that has passed its checks.
pub(crate) struct Parsed<'a> {
    /// All of the FDT, and nothing that follows it.
    pub bytes: &'a [u8],
    /// Its nodes and properties, in the order of their tokens.
    items: Vec<Item<'a>>,
}

/// The start of a node, or a property.
struct Item<'a> {
    /// How many nodes it lies in.
    depth: usize,
    name: &'a [u8],
    /// The value of a property. A node has none.
    value: Option<&'a [u8]>,
}

/// Returns the name at the start of some bytes, if it is acceptable and ends with a zero byte.
pub(crate) type NameReader = fn(&[u8]) -> Option<&[u8]>;

pub(crate) fn ascii_name(bytes: &[u8]) -> Option<&[u8]> {
    let len = bytes.iter().position(|byte| !byte.is_ascii_graphic())?;
    (bytes[len] == 0).then(|| &bytes[..len])
}

impl<'a> Parsed<'a> {
    /// Checks the FDT at the start of `bytes`. `node_name` decides what a node may be called.
    pub fn new(bytes: &'a [u8], node_name: NameReader) -> Result<Self, Violation> {
        let (header, _) = Header::ref_from_prefix(bytes)
            .map_err(|_| Violation::BadSize("the FDT", bytes.len() as u64))?;
        if header.magic != MAGIC {
            return Err(Violation::BadMagic("the FDT"));
        }
        if header.version < VERSION || header.oldest_compatible > VERSION {
            return Err(Violation::UnknownVersion("the FDT's framing", header.version.to_string()));
        }
        let size = header.total_size.get() as usize;
        let too_large = || Violation::BadSize("the FDT", size as u64);
        let bytes = bytes.get(..size).filter(|_| size <= MAX_SIZE).ok_or_else(too_large)?;
        let block = |offset: U32, size: u32| {
            let range = offset.get() as usize..offset.get() as usize + size as usize;
            let is_inside = range.start >= size_of::<Header>() && range.end <= bytes.len();
            let fault = "an offset in the FDT's header points outside the FDT";
            is_inside.then_some(range).ok_or(Violation::Structure(fault))
        };
        block(header.reservations_offset, 16)?;
        let strings = block(header.strings_offset, header.strings_size.get())?;
        let tokens = block(header.struct_offset, header.struct_size.get())?;
        let overlap = strings.start < tokens.end && tokens.start < strings.end;
        if overlap || !tokens.start.is_multiple_of(4) {
            let fault = "the FDT's tokens are misaligned or overlap its strings";
            return Err(Violation::Structure(fault));
        }
        let mut items = Vec::new();
        items.try_reserve_exact(tokens.len() / MIN_ITEM_SIZE + MAX_DEPTH).or(Err(too_large()))?;
        read_tokens(&bytes[tokens], &bytes[strings], node_name, &mut items)
            .map_err(Violation::Structure)?;
        Ok(Self { bytes, items })
    }

    pub fn root(&self) -> Node<'_> {
        Node(&self.items)
    }
}

/// Checks the stream of tokens, and adds each node and property to `items`.
fn read_tokens<'a>(
    mut tokens: &'a [u8],
    strings: &'a [u8],
    node_name: NameReader,
    items: &mut Vec<Item<'a>>,
) -> Result<(), &'static str> {
    const TRUNCATED: &str = "the FDT's tokens run past their block";
    const BAD_NAME: &str = "the FDT has a name that is not printable text";
    let mut depth = 0;
    loop {
        let word = |index: usize| {
            let bytes = tokens.get(4 * index..).and_then(<[u8]>::first_chunk);
            bytes.map(|bytes| u32::from_be_bytes(*bytes)).ok_or(TRUNCATED)
        };
        // A node's properties have to come before its children.
        let depth_of_properties = |last: &Item<'_>| last.depth + usize::from(last.value.is_none());
        let len = match word(0)? {
            NOP => 4,
            BEGIN_NODE if depth < MAX_DEPTH && (depth > 0 || items.is_empty()) => {
                let name = node_name(&tokens[4..]).filter(|name| name.is_empty() == (depth == 0));
                let name = name.ok_or(BAD_NAME)?;
                items.push(Item { depth, name, value: None });
                depth += 1;
                4 + name.len() + 1
            }
            PROPERTY if items.last().map(depth_of_properties) == Some(depth) => {
                let name = strings.get(word(2)? as usize..).and_then(ascii_name).ok_or(BAD_NAME)?;
                let end = 12 + word(1)? as usize;
                items.push(Item {
                    depth,
                    name,
                    value: Some(tokens.get(12..end).ok_or(TRUNCATED)?),
                });
                end
            }
            END_NODE if depth > 0 => {
                depth -= 1;
                4
            }
            END if depth == 0 && !items.is_empty() => return Ok(()),
            _ => return Err("the FDT has an unknown or misplaced token"),
        };
        tokens = tokens.get(len.next_multiple_of(4)..).ok_or(TRUNCATED)?;
    }
}

/// One node: the items from its start on.
#[derive(Clone, Copy)]
pub(crate) struct Node<'a>(&'a [Item<'a>]);

impl<'a> Node<'a> {
    pub fn name(self) -> &'a str {
        str::from_utf8(self.0[0].name).expect("each `NameReader` accepts only text")
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        let depth = self.0[0].depth;
        let inside = (1..self.0.len()).take_while(move |at| self.0[*at].depth > depth);
        let is_child = move |item: &Item<'_>| item.depth == depth + 1 && item.value.is_none();
        inside.filter(move |at| is_child(&self.0[*at])).map(move |at| Self(&self.0[at..]))
    }

    fn properties(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.0[1..].iter().map_while(|item| Some((item.name, item.value?)))
    }

    /// If two properties have the same name then the first counts, as in Linux.
    fn value(self, name: &str) -> Option<&'a [u8]> {
        self.properties().find(|(other, _)| *other == name.as_bytes()).map(|(_, value)| value)
    }

    /// The value of a property that has exactly the size of `T`.
    pub fn property<T: FromBytes>(self, name: &'static str) -> Result<T, Violation> {
        let value = self.value(name).and_then(|value| T::read_from_bytes(value).ok());
        value.ok_or(Violation::Property(name))
    }

    /// Checks that `expected` is among the strings of the property `compatible`, by which an FDT
    /// names the format of a node and its version. Errors call the node `what`.
    pub fn check_compatible(self, what: &'static str, expected: &str) -> Result<(), Violation> {
        let value = self.value("compatible").and_then(|value| value.strip_suffix(&[0]));
        let value = value.ok_or(Violation::Property("compatible"))?;
        if value.split(|byte| *byte == 0).any(|name| name == expected.as_bytes()) {
            return Ok(());
        }
        Err(Violation::UnknownVersion(what, value.escape_ascii().to_string()))
    }
}

impl fmt::Display for DeviceTree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_node(f, Parsed::new(&self.0, ascii_name).or(Err(fmt::Error))?.root(), 0)
    }
}

fn write_node(f: &mut fmt::Formatter<'_>, node: Node<'_>, indent: usize) -> fmt::Result {
    writeln!(f, "{:indent$}{} {{", "", if indent == 0 { "/" } else { node.name() })?;
    for (name, value) in node.properties() {
        write!(f, "{:indent$}    {}", "", str::from_utf8(name).or(Err(fmt::Error))?)?;
        write_value(f, name, value)?;
        writeln!(f, ";")?;
    }
    for child in node.children() {
        write_node(f, child, indent + 4)?;
    }
    writeln!(f, "{:indent$}}};", "")
}

/// Shows integers by their little-endian value, as KHO means them.
fn write_value(f: &mut fmt::Formatter<'_>, name: &[u8], value: &[u8]) -> fmt::Result {
    if value.is_empty() {
        Ok(())
    } else if let (b"compatible", Ok(text)) = (name, CStr::from_bytes_with_nul(value)) {
        write!(f, " = \"{}\"", text.to_bytes().escape_ascii())
    } else if let Ok(bytes) = value.try_into() {
        write!(f, " = /bits/ 64 <{:#x}>", u64::from_le_bytes(bytes))
    } else if let Ok(bytes) = value.try_into() {
        write!(f, " = <{:#x}>", u32::from_le_bytes(bytes))
    } else {
        write!(f, " = [{:02x}", value[0])?;
        for byte in value[1..].iter() {
            write!(f, " {byte:02x}")?;
        }
        write!(f, "]")
    }
}
