//! The handover that the successor will get.
//!
//! All its pages are set aside at the start, and its FDT is written once. After that only the
//! catalog and the bits of the tree change, so keeping more data needs no more metadata.
#![forbid(unsafe_code)]

use core::ops::Range;

use baton_abi::{
    Checksum, FDT_SIZE, HandoverData, SEAL_NAME, SETUP_KEXEC_KHO, ScratchRegion, Seal, SetupData,
};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::fdt::{self, Subtree};
use super::tree::Tree;
use crate::area::{Area, PAGE};
use crate::bitmap::Bitmap;
use crate::catalog::{self, Catalog};

/// The page through which a successor finds the handover: a `setup_data` list with one entry,
/// followed by the array of scratch regions, which has one region.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct SetupDataPage {
    head: SetupData,
    data: HandoverData,
    scratch: ScratchRegion,
}

pub struct Outgoing {
    pub catalog: &'static mut Catalog,
    tree: Tree,
    seal: &'static mut Seal,
    fdt_addr: u64,
    fdt: &'static [u8],
    /// The checksum of the FDT as it was written. It is not computed again for a new seal, which
    /// would hide any damage since then.
    fdt_checksum: u64,
    scratch: ScratchRegion,
}

impl Outgoing {
    /// The bytes that a handover needs for the RAM below `top`: a page each for the FDT, the seal
    /// and the catalog, and the tree.
    pub fn size_for(top: u64) -> u64 {
        3 * PAGE + Tree::size_for(top)
    }

    /// Builds a handover in `metadata` for the RAM below `top`. It preserves only its own FDT, seal
    /// and catalog.
    pub fn new(mut metadata: Area<'static>, top: u64, scratch: Range<u64>) -> Self {
        let mut tree = Tree::new(&mut metadata, top);
        let [fdt, seal, catalog] = [(); 3].map(|()| metadata.take(PAGE));
        for page in [&fdt, &seal, &catalog] {
            tree.bitmap().add(page.range());
        }
        let subtrees = [
            Subtree { name: catalog::NAME, addr: catalog.addr, size: PAGE },
            Subtree { name: SEAL_NAME, addr: seal.addr, size: size_of::<Seal>() as u64 },
        ];
        let catalog: &mut Catalog = catalog.into_value();
        (catalog.magic, catalog.version, catalog.hops) = (catalog::MAGIC, catalog::VERSION, 1);
        let (fdt_addr, fdt) = (fdt.addr, fdt::write(fdt.bytes, tree.root(), &subtrees));
        Self {
            fdt_addr,
            fdt,
            fdt_checksum: Checksum::of(fdt),
            catalog,
            tree,
            seal: seal.into_value(),
            scratch: ScratchRegion {
                addr: scratch.start.into(),
                size: (scratch.end - scratch.start).into(),
            },
        }
    }

    /// The set of preserved pages. Call [`Self::seal`] after changing it.
    pub fn preserved(&mut self) -> Bitmap<'_> {
        self.tree.bitmap()
    }

    /// Renews the checksums, after a change to the tree or the catalog.
    pub fn seal(&mut self) {
        self.seal.open([self.scratch].into_iter());
        self.seal.fdt = self.fdt_checksum.into();
        self.seal.tree = self.tree.checksum().into();
        self.seal.blobs[0] = Checksum::of(self.catalog.as_bytes()).into();
        self.seal.close();
    }

    /// Whether the handover still matches its checksums. A stray write of the kernel's would break
    /// them.
    pub fn is_intact(&self) -> bool {
        self.seal.is_intact()
            && self.seal.fdt == Checksum::of(self.fdt)
            && self.seal.tree == self.tree.checksum()
            && self.seal.blobs[0] == Checksum::of(self.catalog.as_bytes())
    }

    /// Writes to `page` the `setup_data` that points to this handover.
    pub fn write_setup_data(&self, page: Area<'_>) {
        let scratch_addr = page.addr + core::mem::offset_of!(SetupDataPage, scratch) as u64;
        *page.into_value() = SetupDataPage {
            head: SetupData {
                next: 0.into(),
                kind: SETUP_KEXEC_KHO.into(),
                len: (size_of::<HandoverData>() as u32).into(),
            },
            data: HandoverData {
                fdt_addr: self.fdt_addr.into(),
                fdt_size: FDT_SIZE.into(),
                scratch_addr: scratch_addr.into(),
                scratch_size: (size_of::<ScratchRegion>() as u64).into(),
            },
            scratch: self.scratch,
        };
    }
}
