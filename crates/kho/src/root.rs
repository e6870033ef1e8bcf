//! The root FDT: the address of the radix tree, and a name for each blob.

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use baton_mem::{PhysMemory, Span};
use vm_fdt::FdtWriter;

use crate::abi::{
    ADDR_PROPERTY, COMPATIBLE, Checksum, FDT_SIZE, MAX_NAME, MAX_SUBTREES, SIZE_PROPERTY,
    TREE_PROPERTY,
};
use crate::devicetree::{DeviceTree, Item, check_compatible_value};
use crate::error::{Error, Violation};

/// One child of the root FDT.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subtree {
    /// Its name: printable ASCII.
    pub name: String,
    /// The address of its blob.
    pub addr: u64,
    /// The size of its blob in bytes.
    pub size: u64,
    /// Why an incoming subtree cannot be used.
    pub fault: Option<Violation>,
    /// The checksum that the blob arrived with or was published with. A seal passes it on, and so
    /// hides no damage. A blob that its owner may write at any time has none.
    pub(crate) sealed_sum: Option<u64>,
}

impl Subtree {
    pub(crate) fn new(name: &str, addr: u64, size: u64) -> Self {
        Self { name: name.to_string(), addr, size, fault: None, sealed_sum: None }
    }

    /// The pages of its blob. Even an empty blob has an address, and so a page.
    #[inline(never)]
    pub fn span(&self) -> Option<Span> {
        Span::covering(self.addr, self.size.max(1))
    }
}

/// A root FDT that came in.
pub(crate) struct Root {
    pub fdt: DeviceTree,
    pub checksum: u64,
    pub tree: u64,
    pub subtrees: Vec<Subtree>,
}

impl Root {
    pub fn read(memory: &dyn PhysMemory, addr: u64, size: u64) -> Result<Self, Violation> {
        Violation::check_pointer("the FDT", addr)?;
        let bytes =
            memory.bytes(addr, size.min(FDT_SIZE)).ok_or(Violation::OutsideRam("the FDT", addr))?;
        // It is read while it is checked, since a second pass would lengthen the blackout.
        let mut listing = Listing::default();
        let fdt = DeviceTree::parse_and_visit(bytes, &mut |item| listing.note(item))?;
        check_compatible_value(listing.compatible, "the handover", COMPATIBLE)?;
        if listing.children.len() > MAX_SUBTREES {
            return Err(Violation::Structure("the FDT has too many subtrees"));
        }
        let mut subtrees: Vec<Subtree> = Vec::with_capacity(listing.children.len());
        for child in &listing.children {
            if subtrees.iter().any(|other| other.name.as_bytes() == child.name) {
                return Err(Violation::Structure("two subtrees have the same name"));
            }
            subtrees.push(child.to_subtree());
        }
        let tree = number(listing.tree).ok_or(Violation::Property(TREE_PROPERTY))?;
        Ok(Self { checksum: Checksum::of(&bytes[..fdt.size()]), fdt, tree, subtrees })
    }
}

/// The properties of a root FDT that KHO knows, as they are.
#[derive(Default)]
struct Listing<'a> {
    compatible: Option<&'a [u8]>,
    tree: Option<&'a [u8]>,
    children: Vec<Child<'a>>,
}

struct Child<'a> {
    name: &'a [u8],
    addr: Option<&'a [u8]>,
    size: Option<&'a [u8]>,
}

impl<'a> Listing<'a> {
    fn note(&mut self, Item { depth, name, value }: Item<'a>) {
        let property = match (depth, self.children.last_mut()) {
            (1, _) if value.is_none() => {
                return self.children.push(Child { name, addr: None, size: None });
            }
            (1, _) if name == b"compatible" => &mut self.compatible,
            (1, _) if name == TREE_PROPERTY.as_bytes() => &mut self.tree,
            (2, Some(child)) if name == ADDR_PROPERTY.as_bytes() => &mut child.addr,
            (2, Some(child)) if name == SIZE_PROPERTY.as_bytes() => &mut child.size,
            _ => return,
        };
        // Of two with one name the first counts, as in Linux.
        *property = property.or(value);
    }
}

impl Child<'_> {
    fn to_subtree(&self) -> Subtree {
        let name = str::from_utf8(self.name).expect("names have been checked to be ASCII");
        let mut subtree = Subtree::new(name, 0, 0);
        match (number(self.addr), number(self.size)) {
            (Some(addr), Some(size)) => (subtree.addr, subtree.size) = (addr, size),
            (None, _) => subtree.fault = Some(Violation::Property(ADDR_PROPERTY)),
            (_, None) => subtree.fault = Some(Violation::Property(SIZE_PROPERTY)),
        }
        subtree
    }
}

fn number(value: Option<&[u8]>) -> Option<u64> {
    Some(u64::from_le_bytes(value?.try_into().ok()?))
}

/// Writes a root FDT.
pub(crate) fn render(tree: u64, subtrees: &[Subtree]) -> Result<Vec<u8>, Error> {
    for subtree in subtrees.iter() {
        check_name(&subtree.name)?;
    }
    let bytes = write_fdt(COMPATIBLE, |fdt| {
        fdt.property(TREE_PROPERTY, &tree.to_le_bytes())?;
        subtrees.iter().try_for_each(|subtree| {
            let node = fdt.begin_node(&subtree.name)?;
            fdt.property(ADDR_PROPERTY, &subtree.addr.to_le_bytes())?;
            fdt.property(SIZE_PROPERTY, &subtree.size.to_le_bytes())?;
            fdt.end_node(node)
        })
    });
    if bytes.len() as u64 > FDT_SIZE { Err(Error::FdtFull) } else { Ok(bytes) }
}

/// Checks that `name` can be the name of an FDT node.
pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    let usable = name.len() <= MAX_NAME
        && name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.matches('@').count() <= 1
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b",._+-@".contains(&byte));
    if usable { Ok(()) } else { Err(Error::BadName(name.to_string())) }
}

/// An FDT whose root has `compatible` and whatever `fill` adds, under checked names.
pub(crate) fn write_fdt(
    compatible: &str,
    fill: impl FnOnce(&mut FdtWriter) -> vm_fdt::FdtWriterResult<()>,
) -> Vec<u8> {
    let write = || {
        let mut fdt = FdtWriter::new()?;
        let root = fdt.begin_node("")?;
        fdt.property_string("compatible", compatible)?;
        fill(&mut fdt)?;
        fdt.end_node(root)?;
        fdt.finish()
    };
    write().expect("names are checked and nodes are balanced")
}
