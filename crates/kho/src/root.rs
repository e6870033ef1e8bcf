//! The root FDT, which is the table of contents of a handover.
//!
//! A successor has to find the radix tree, and the data of each subsystem. So the loader gives it the
//! address of one page with a flattened device tree (FDT), which is a tree of named nodes with named
//! properties. The root says where the radix tree is, and each child gives a name to some preserved
//! bytes:
//!
//! ```text
//! / {
//!     compatible = "kho-v4";
//!     preserved-memory-map = <the address of the radix tree>;
//!     greeting { preserved-data = <an address>; blob-size = <a size>; };
//! };
//! ```
//!
//! Linux calls such a child a *subtree*, and the bytes its *blob*. A subtree is part of the FDT, and has
//! nothing to do with the radix tree. KHO never looks into a blob: its format is up to the subsystem
//! that has chosen the name.

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use baton_mem::{PhysMemory, Span};
use vm_fdt::FdtWriter;

use crate::abi::{
    ADDR_PROPERTY, COMPATIBLE, FDT_SIZE, MAX_NAME, MAX_SUBTREES, SIZE_PROPERTY, TREE_PROPERTY,
};
use crate::devicetree::{DeviceTree, Node, Parsed, ascii_name};
use crate::error::{Error, Violation};

/// One child of the root FDT.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subtree {
    /// Its name, which is printable ASCII.
    pub name: String,
    /// The physical address of its blob.
    pub addr: u64,
    /// The size of its blob in bytes.
    pub size: u64,
    /// Why a subtree that came in cannot be used. One bad subtree does not spoil the others.
    pub fault: Option<Violation>,
    /// The checksum that the blob had when it came in or was published. It is `None` if the blob
    /// came without one, or if its owner may write to it at any time.
    pub(crate) checksum: Option<u64>,
    /// Whether its owner has tried to restore it, and has failed.
    pub(crate) has_failed: bool,
}

impl Subtree {
    pub(crate) fn new(name: &str, addr: u64, size: u64) -> Self {
        Self { name: name.to_string(), addr, size, fault: None, checksum: None, has_failed: false }
    }

    /// Whether a subtree that came in is faulty, or its owner has failed to restore it.
    pub fn is_refused(&self) -> bool {
        self.has_failed || self.fault.is_some()
    }

    /// The pages of its blob. Even an empty blob has an address, and so a page.
    #[inline(never)]
    pub fn span(&self) -> Option<Span> {
        Span::covering(self.addr, self.size.max(1))
    }

    fn read(node: Node<'_>) -> Self {
        match (number(node, ADDR_PROPERTY), number(node, SIZE_PROPERTY)) {
            (Ok(addr), Ok(size)) => Self::new(node.name(), addr, size),
            (Err(fault), _) | (_, Err(fault)) => {
                Self { fault: Some(fault), ..Self::new(node.name(), 0, 0) }
            }
        }
    }
}

/// Writes a root FDT for the radix tree at the address `tree`.
pub(crate) fn render(tree: u64, subtrees: &[Subtree]) -> Result<Vec<u8>, Error> {
    for subtree in subtrees {
        check_name(&subtree.name)?;
    }
    let bytes = write_fdt(COMPATIBLE, |fdt| {
        // An FDT's numbers are big-endian as a rule, but KHO's are little-endian on x86.
        fdt.property(TREE_PROPERTY, &tree.to_le_bytes())?;
        for subtree in subtrees {
            let node = fdt.begin_node(&subtree.name)?;
            fdt.property(ADDR_PROPERTY, &subtree.addr.to_le_bytes())?;
            fdt.property(SIZE_PROPERTY, &subtree.size.to_le_bytes())?;
            fdt.end_node(node)?;
        }
        Ok(())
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

/// Writes an FDT whose root has the property `compatible`, which names its format, and whatever
/// `fill` adds. The names that `fill` uses have to pass [`check_name`].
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

/// A root FDT that came in. Nothing that it points to has been checked.
pub(crate) struct Root {
    pub fdt: DeviceTree,
    /// Where it has been read. After a crash there is none to read.
    pub addr: Option<u64>,
    /// The address of the radix tree.
    pub tree: u64,
    pub subtrees: Vec<Subtree>,
}

impl Root {
    pub fn read(memory: &dyn PhysMemory, addr: u64, size: u64) -> Result<Self, Violation> {
        Violation::check_pointer("the FDT", addr)?;
        let bytes = memory.bytes(addr, size.min(FDT_SIZE));
        let fdt = Parsed::new(bytes.ok_or(Violation::OutsideRam("the FDT", addr))?, ascii_name)?;
        fdt.root().check_compatible("the handover", COMPATIBLE)?;
        let mut subtrees: Vec<Subtree> = Vec::new();
        for subtree in fdt.root().children().map(Subtree::read) {
            if subtrees.len() == MAX_SUBTREES {
                return Err(Violation::Structure("the FDT has too many subtrees"));
            }
            if subtrees.iter().any(|other| other.name == subtree.name) {
                return Err(Violation::Structure("two subtrees have the same name"));
            }
            subtrees.push(subtree);
        }
        let tree = number(fdt.root(), TREE_PROPERTY)?;
        Ok(Self { fdt: DeviceTree(fdt.bytes.to_vec()), addr: Some(addr), tree, subtrees })
    }
}

fn number(node: Node<'_>, name: &'static str) -> Result<u64, Violation> {
    node.property(name).map(u64::from_le_bytes)
}
