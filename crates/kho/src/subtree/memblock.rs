//! The subtree `memblock`, which says where the regions of `reserve_mem=` lie.
//!
//! That option of Linux sets a named region of memory aside, for instance for a log that has to outlast
//! the kernel. A successor that is started with the same option gets the same region back. This module
//! has the formats of the option and of the blob. `baton_update::Reserved` owns the regions.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::ffi::CStr;
use core::fmt;
use core::str::FromStr;

use baton_mem::{PAGE_SIZE, Size, Span};
use zerocopy::little_endian::U64;

use crate::devicetree::{Node, Parsed, ascii_name};
use crate::error::{Error, Violation};
use crate::root::{check_name, write_fdt};

/// The subtree's name.
pub const NAME: &str = "memblock";
/// Linux takes no more regions than this.
pub const MAX_REGIONS: usize = 8;
/// Linux takes no name of more bytes than this.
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
        } else if !is_usable(name) {
            Err("a name has 1 to 15 bytes, and is printable and not blank")
        } else {
            Ok(Self { size, align: align.max(PAGE_SIZE), name: name.to_string() })
        }
    }
}

impl Request {
    /// Reads the value of the option as Linux does, which differs from `from_str`: a number has at
    /// most one letter for its unit, and is octal if it starts with 0.
    pub fn as_linux_reads(text: &str) -> Option<Self> {
        let number = |field: &str| {
            let (digits, radix) = match field.as_bytes() {
                [b'0', b'x' | b'X', ..] => (&field[2..], 16),
                [b'0', ..] => (field, 8),
                _ => (field, 10),
            };
            let (digits, unit) =
                digits.split_at(digits.find(|c: char| !c.is_digit(radix)).unwrap_or(digits.len()));
            let power = ["", "K", "M", "G", "T"]
                .iter()
                .position(|known| known.eq_ignore_ascii_case(unit))?;
            u64::from_str_radix(digits, radix).ok()?.checked_mul(1 << (10 * power))
        };
        let mut fields = text.splitn(3, ':');
        let (size, align) = (number(fields.next()?)?, number(fields.next()?)?);
        alloc::format!("{size}:{align}:{}", fields.next()?).parse().ok()
    }
}

fn is_usable(name: &str) -> bool {
    name.len() <= MAX_NAME && !name.trim().is_empty() && !name.contains(char::is_control)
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
    /// The pages of a region that starts at a page boundary.
    pub fn span(&self) -> Result<Span, Violation> {
        const WHAT: &str = "a reserved region";
        Violation::check_pointer(WHAT, self.start)?;
        Span::covering(self.start, self.size)
            .filter(|span| !span.is_empty())
            .ok_or(Violation::BadSize(WHAT, self.size))
    }

    /// The pages that the region touches. It may start in the middle of one, because Linux aligns a
    /// region only as far as it is asked to.
    pub fn pages(&self) -> Result<Span, Violation> {
        let offset = self.start % PAGE_SIZE;
        let size = if self.size == 0 { 0 } else { self.size.saturating_add(offset) };
        Self { name: String::new(), start: self.start - offset, size }.span()
    }

    /// The pages that Linux enters in its tree: as many from the start as the size has whole pages.
    pub fn pages_that_linux_preserves(&self) -> Result<Span, Violation> {
        Ok(self.pages()?.split_at(self.size / PAGE_SIZE).0)
    }

    /// Whether the region is what `request` asks for. Any start will do for an alignment of one
    /// page, because a [`Request`] has raised each smaller alignment to that.
    pub fn satisfies(&self, request: &Request) -> bool {
        self.name == request.name
            && self.size == request.size
            && (request.align == PAGE_SIZE || self.start.is_multiple_of(request.align))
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
    let fdt = Parsed::new(blob, printable_name)?;
    fdt.root().check_compatible("its blob", COMPATIBLE)?;
    let region = |node: Node<'_>| {
        node.check_compatible("a reserved region", REGION_COMPATIBLE)?;
        let (start, size): (U64, U64) = (node.property("start")?, node.property("size")?);
        Ok(Region { name: node.name().to_string(), start: start.get(), size: size.get() })
    };
    fdt.root().children().map(region).collect()
}

/// Linux names a node after its region, whether or not an FDT allows that name.
fn printable_name(bytes: &[u8]) -> Option<&[u8]> {
    let name = CStr::from_bytes_until_nul(bytes).ok()?.to_str().ok()?;
    (!name.contains(char::is_control)).then_some(name.as_bytes())
}

/// The blob that lists `regions`.
pub fn render(regions: &[Region]) -> Result<Vec<u8>, Error> {
    for Region { name, .. } in regions.iter().filter(|region| !is_usable(&region.name)) {
        check_name(name)?;
    }
    // The writer knows only the names that a device tree allows, so the real ones are put in after.
    let stand_in = |region: &Region| "x".repeat(region.name.len());
    let mut blob = write_fdt(COMPATIBLE, |fdt| {
        regions.iter().try_for_each(|region| {
            let node = fdt.begin_node(&stand_in(region))?;
            fdt.property_string("compatible", REGION_COMPATIBLE)?;
            fdt.property("start", &region.start.to_le_bytes())?;
            fdt.property("size", &region.size.to_le_bytes())?;
            fdt.end_node(node)
        })
    });
    let offset = |node: Node<'_>| node.name().as_ptr().addr() - blob.as_ptr().addr();
    let offsets: Vec<usize> =
        Parsed::new(&blob, ascii_name)?.root().children().map(offset).collect();
    for (at, region) in offsets.into_iter().zip(regions) {
        blob[at..][..region.name.len()].copy_from_slice(region.name.as_bytes());
    }
    Ok(blob)
}
