//! Flattened device trees from elsewhere, checked once and then safe to read.

use alloc::string::ToString;
use alloc::vec::Vec;
use core::ffi::CStr;
use core::fmt;

use fdt::node::FdtNode;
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
/// The reader recurses, and a kernel's stack is small.
const MAX_DEPTH: usize = 16;
/// No FDT in a handover comes near this, and each one is copied.
const MAX_SIZE: usize = 16 << 10;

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

/// A well-formed FDT. It prints as dts text.
///
/// The `fdt` crate trusts its input and trips over NOP tokens. So this keeps a checked copy
/// without them, in which all names are printable ASCII.
#[derive(Clone, Debug)]
pub struct DeviceTree(Vec<u8>);

impl DeviceTree {
    /// Checks the FDT at the start of `bytes`.
    pub fn parse(bytes: &[u8]) -> Result<Self, Violation> {
        Self::parse_and_visit(bytes, &mut |_| {})
    }

    /// The same, and `visit` sees each item on the way, before the whole is known to be sound.
    pub(crate) fn parse_and_visit<'a>(
        bytes: &'a [u8],
        visit: &mut dyn FnMut(Item<'a>),
    ) -> Result<Self, Violation> {
        Self::parse_names(bytes, name_at, visit)
    }

    /// The same, but the name of a node may be any printable text.
    pub(crate) fn parse_with_any_node_names(bytes: &[u8]) -> Result<Self, Violation> {
        let node_name: NameReader = |bytes, offset| {
            let name = CStr::from_bytes_until_nul(bytes.get(offset..)?).ok()?.to_str().ok()?;
            (!name.contains(char::is_control)).then_some(name.as_bytes())
        };
        Self::parse_names(bytes, node_name, &mut |_| {})
    }

    fn parse_names<'a>(
        bytes: &'a [u8],
        node_name: NameReader,
        visit: &mut dyn FnMut(Item<'a>),
    ) -> Result<Self, Violation> {
        let (header, _) = Header::ref_from_prefix(bytes)
            .map_err(|_| Violation::BadSize("the FDT", bytes.len() as u64))?;
        if header.magic != MAGIC {
            return Err(Violation::BadMagic("the FDT"));
        }
        if header.version < VERSION || header.oldest_compatible > VERSION {
            return Err(Violation::UnknownVersion("the FDT's framing", header.version.to_string()));
        }
        let size = header.total_size.get() as usize;
        let bytes = bytes
            .get(..size)
            .filter(|_| size <= MAX_SIZE)
            .ok_or(Violation::BadSize("the FDT", size as u64))?;
        let part = |offset: U32, size: u32| {
            let start = offset.get() as usize;
            let inside =
                bytes.get(start..start + size as usize).filter(|_| start >= size_of::<Header>());
            inside
                .ok_or(Violation::Structure("an offset in the FDT's header points outside the FDT"))
        };
        part(header.reservations_offset, 16)?;
        let strings = part(header.strings_offset, header.strings_size.get())?;
        let tokens = part(header.struct_offset, header.struct_size.get())?;
        let (start, strings_start) =
            (header.struct_offset.get() as usize, header.strings_offset.get() as usize);
        if !start.is_multiple_of(4)
            || (strings_start < start + tokens.len() && start < strings_start + strings.len())
        {
            return Err(Violation::Structure(
                "the FDT's tokens are misaligned or overlap its strings",
            ));
        }
        let mut copy = bytes.to_vec();
        copy_tokens(tokens, strings, node_name, &mut copy[start..], visit)
            .map_err(Violation::Structure)?;
        Ok(Self(copy))
    }

    /// The size in bytes, as its header gives it.
    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// Where the name of each child of the root lies, in an FDT that came without NOPs.
    pub(crate) fn offsets_of_child_names(&self) -> Vec<usize> {
        let offset = |node: FdtNode<'_, '_>| node.name.as_ptr().addr() - self.0.as_ptr().addr();
        self.with_root(|root| root.children().map(offset).collect())
    }

    pub(crate) fn with_root<T>(&self, read: impl FnOnce(FdtNode<'_, '_>) -> T) -> T {
        let fdt = fdt::Fdt::new(&self.0).expect("`parse` checked the header");
        read(fdt.all_nodes().next().expect("`parse` checked the root"))
    }
}

/// A node, or a property with its value.
pub(crate) struct Item<'a> {
    /// How many nodes it lies in.
    pub depth: usize,
    pub name: &'a [u8],
    pub value: Option<&'a [u8]>,
}

/// Finds the name at an offset, if it is acceptable.
type NameReader = fn(&[u8], usize) -> Option<&[u8]>;

/// Checks the token stream and copies it to `out`, leaving NOPs out.
fn copy_tokens<'a>(
    mut tokens: &'a [u8],
    strings: &'a [u8],
    node_name: NameReader,
    mut out: &mut [u8],
    visit: &mut dyn FnMut(Item<'a>),
) -> Result<(), &'static str> {
    const TRUNCATED: &str = "the FDT's tokens run past their block";
    const BAD_NAME: &str = "the FDT has a name that is not printable text";
    let (mut depth, mut previous) = (0, None);
    loop {
        let word = |index: usize| {
            let bytes = tokens.get(4 * index..).and_then(<[u8]>::first_chunk);
            bytes.map(|bytes| u32::from_be_bytes(*bytes)).ok_or(TRUNCATED)
        };
        let token = word(0)?;
        let len = match token {
            NOP => {
                tokens = &tokens[4..];
                continue;
            }
            BEGIN_NODE if depth < MAX_DEPTH && (depth > 0 || previous.is_none()) => {
                let name = node_name(tokens, 4).filter(|name| name.is_empty() == (depth == 0));
                let name = name.ok_or(BAD_NAME)?;
                visit(Item { depth, name, value: None });
                depth += 1;
                4 + name.len() + 1
            }
            PROPERTY if matches!(previous, Some(BEGIN_NODE | PROPERTY)) => {
                let name = name_at(strings, word(2)? as usize).ok_or(BAD_NAME)?;
                let end = 12 + word(1)? as usize;
                visit(Item { depth, name, value: Some(tokens.get(12..end).ok_or(TRUNCATED)?) });
                end
            }
            END_NODE if depth > 0 => {
                depth -= 1;
                4
            }
            END if depth == 0 && previous.is_some() => 4,
            _ => return Err("the FDT has an unknown or misplaced token"),
        };
        let whole = tokens.split_off(..len.next_multiple_of(4)).ok_or(TRUNCATED)?;
        out.split_off_mut(..whole.len()).ok_or(TRUNCATED)?.copy_from_slice(whole);
        if token == END {
            return Ok(());
        }
        previous = Some(token);
    }
}

fn name_at(bytes: &[u8], offset: usize) -> Option<&[u8]> {
    let rest = bytes.get(offset..)?;
    let len = rest.iter().position(|byte| !byte.is_ascii_graphic())?;
    (rest[len] == 0).then(|| &rest[..len])
}

/// The value of a property that has exactly the size of `T`.
pub(crate) fn property<T: FromBytes>(
    node: FdtNode<'_, '_>,
    name: &'static str,
) -> Result<T, Violation> {
    raw_property(node, name)
        .and_then(|value| T::read_from_bytes(value).ok())
        .ok_or(Violation::Property(name))
}

fn raw_property<'a>(node: FdtNode<'_, 'a>, name: &str) -> Option<&'a [u8]> {
    node.property(name).map(|property| property.value)
}

/// Checks that `expected` is among the node's `compatible` strings.
pub(crate) fn check_compatible(
    node: FdtNode<'_, '_>,
    what: &'static str,
    expected: &str,
) -> Result<(), Violation> {
    check_compatible_value(raw_property(node, "compatible"), what, expected)
}

/// The same, given the value of that property.
pub(crate) fn check_compatible_value(
    value: Option<&[u8]>,
    what: &'static str,
    expected: &str,
) -> Result<(), Violation> {
    let value = value.and_then(|value| value.strip_suffix(&[0]));
    let value = value.ok_or(Violation::Property("compatible"))?;
    if value == expected.as_bytes()
        || value.split(|byte| *byte == 0).any(|name| name == expected.as_bytes())
    {
        return Ok(());
    }
    Err(Violation::UnknownVersion(what, value.escape_ascii().to_string()))
}

impl fmt::Display for DeviceTree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.with_root(|root| write_node(f, root, 0))
    }
}

fn write_node(f: &mut fmt::Formatter<'_>, node: FdtNode<'_, '_>, indent: usize) -> fmt::Result {
    writeln!(f, "{:indent$}{} {{", "", if indent == 0 { "/" } else { node.name })?;
    for property in node.properties() {
        write!(f, "{:indent$}    {}", "", property.name)?;
        write_value(f, property.name, property.value)?;
        writeln!(f, ";")?;
    }
    for child in node.children() {
        write_node(f, child, indent + 4)?;
    }
    writeln!(f, "{:indent$}}};", "")
}

/// Shows integers by their little-endian value, as KHO means them.
fn write_value(f: &mut fmt::Formatter<'_>, name: &str, value: &[u8]) -> fmt::Result {
    if value.is_empty() {
        Ok(())
    } else if let ("compatible", Ok(text)) = (name, CStr::from_bytes_with_nul(value)) {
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
