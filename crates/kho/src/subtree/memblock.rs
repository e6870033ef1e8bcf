//! `memblock`: where the named regions of `reserve_mem=` lie.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt;
use core::str::FromStr;

use baton_mem::{PAGE_SIZE, Size, Span};
use zerocopy::little_endian::U64;

use crate::devicetree::{DeviceTree, check_compatible, property};
use crate::error::{Error, Violation};
use crate::root::{check_name, write_fdt};

/// The subtree's name.
pub const NAME: &str = "memblock";
/// Linux takes no more regions than this.
pub const MAX_REGIONS: usize = 8;
/// Nor a longer name.
const MAX_NAME: usize = 15;
const COMPATIBLE: &str = "memblock-v1";
const REGION_COMPATIBLE: &str = "reserve-mem-v1";

/// The value of one `reserve_mem=SIZE:ALIGN:NAME`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// The size in bytes.
    pub size: u64,
    /// The alignment in bytes: a power of two, and at least a page.
    pub align: u64,
    /// The name.
    pub name: String,
}

impl FromStr for Request {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut fields = text.splitn(3, ':');
        let mut size = || fields.next().and_then(|field| field.parse().ok());
        let (Some(Size(size)), Some(Size(align)), Some(name)) = (size(), size(), fields.next())
        else {
            return Err("expected SIZE:ALIGN:NAME, such as 4M:4096:trace");
        };
        if size == 0 {
            Err("the size is 0")
        } else if align != 0 && !align.is_power_of_two() {
            Err("the alignment is not a power of two")
        } else if name.len() > MAX_NAME || check_name(name).is_err() {
            Err("a name has up to 15 letters, digits and ,._+- with a letter first")
        } else {
            Ok(Self { size, align: align.max(PAGE_SIZE), name: name.to_string() })
        }
    }
}

/// One named region.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Region {
    /// The name.
    pub name: String,
    /// The first byte.
    pub start: u64,
    /// The size in bytes.
    pub size: u64,
}

impl Region {
    /// Its pages.
    pub fn span(&self) -> Result<Span, Violation> {
        const WHAT: &str = "a reserved region";
        Violation::check_pointer(WHAT, self.start)?;
        Span::covering(self.start, self.size)
            .filter(|span| !span.is_empty())
            .ok_or(Violation::BadSize(WHAT, self.size))
    }

    /// Whether it is what `request` asks for.
    pub fn satisfies(&self, request: &Request) -> bool {
        self.name == request.name
            && self.size == request.size
            && self.start.is_multiple_of(request.align)
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = self.start.saturating_add(self.size);
        write!(f, "{:#x}-{end:#x} {:>8}  {}", self.start, Size(self.size), self.name)
    }
}

/// The regions that a blob lists.
pub fn parse(blob: &[u8]) -> Result<Vec<Region>, Violation> {
    DeviceTree::parse(blob)?.with_root(|root| {
        check_compatible(root, "its blob", COMPATIBLE)?;
        let region = |node| {
            check_compatible(node, "a reserved region", REGION_COMPATIBLE)?;
            let (start, size): (U64, U64) = (property(node, "start")?, property(node, "size")?);
            Ok(Region { name: node.name.to_string(), start: start.get(), size: size.get() })
        };
        root.children().map(region).collect()
    })
}

/// The blob that lists `regions`.
pub fn render(regions: &[Region]) -> Result<Vec<u8>, Error> {
    regions.iter().try_for_each(|region| check_name(&region.name))?;
    Ok(write_fdt(COMPATIBLE, |fdt| {
        regions.iter().try_for_each(|region| {
            let node = fdt.begin_node(&region.name)?;
            fdt.property_string("compatible", REGION_COMPATIBLE)?;
            fdt.property("start", &region.start.to_le_bytes())?;
            fdt.property("size", &region.size.to_le_bytes())?;
            fdt.end_node(node)
        })
    }))
}
