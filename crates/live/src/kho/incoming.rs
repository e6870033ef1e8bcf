//! Finding and checking the handover that this kernel was started with.
//!
//! The radix tree does not have to be read. The predecessor has built this kernel's memory map from
//! it, so the preserved pages are already out of the allocator's reach. What remains is to find the
//! catalog, and to make sure that it is not damaged.

use baton_abi::{Checksum, HandoverData, SEAL_NAME, SETUP_KEXEC_KHO, Seal, SetupData};
use zerocopy::{FromBytes, IntoBytes};

use super::fdt::Reader;
use crate::area::PAGE;
use crate::catalog::{self, Catalog};
use crate::error::Error;
use crate::machine::Machine;
use crate::map::{self, HANDOVER};

pub struct Incoming {
    pub catalog: &'static Catalog,
    fdt_addr: u64,
}

impl Incoming {
    /// Follows the `setup_data` to the FDT, and the FDT to the seal and the catalog. Returns `None`
    /// after a cold boot.
    pub fn find(machine: &Machine) -> Result<Option<Self>, Error> {
        let Some(marker) = machine.map.iter().find(|region| region.kind == HANDOVER) else {
            return Ok(None);
        };
        let page = |addr: u64| {
            let is_there = map::is_reserved(machine.map, &(addr..addr.checked_add(PAGE)?));
            // SAFETY: the page is RAM that the predecessor has kept out of use, so nothing writes
            // to it.
            is_there.then(|| unsafe { machine.bytes(addr, PAGE) })
        };
        let fdt_addr = page(marker.start).and_then(fdt_addr);
        let fdt_addr = fdt_addr.ok_or(Error::DamagedHandover("its setup_data is wrong"))?;
        let fdt = page(fdt_addr).and_then(Reader::new);
        let fdt = fdt.ok_or(Error::DamagedHandover("it has no root FDT"))?;

        let seal =
            fdt.find(SEAL_NAME).and_then(|seal| Seal::ref_from_prefix(page(seal.addr)?).ok());
        let Some((seal, _)) = seal.filter(|(seal, _)| seal.is_intact()) else {
            return Err(Error::DamagedHandover("its seal is missing or broken"));
        };
        if seal.fdt != Checksum::of(fdt.0) {
            return Err(Error::DamagedHandover("its root FDT has the wrong checksum"));
        }
        let catalog = fdt.find(catalog::NAME).and_then(|found| {
            let catalog = Catalog::ref_from_bytes(page(found.addr)?).ok()?;
            (*seal.blobs.get(found.index)? == Checksum::of(catalog.as_bytes())).then_some(catalog)
        });
        match catalog.filter(|catalog| catalog.magic == catalog::MAGIC) {
            Some(catalog) if catalog.version == catalog::VERSION => {
                Ok(Some(Self { catalog, fdt_addr }))
            }
            Some(catalog) => Err(Error::UnknownVersion(catalog.version)),
            None => Err(Error::DamagedHandover("its catalog is missing or has the wrong checksum")),
        }
    }

    /// Clears the FDT's magic number, so that a tool that searches RAM does not mistake this
    /// handover for the current one.
    pub fn invalidate(self, machine: &Machine) {
        // SAFETY: `find` has checked that the page is reserved RAM, and no reference to it is left.
        unsafe { machine.pointer(self.fdt_addr).cast::<u32>().write_volatile(0) };
    }
}

fn fdt_addr(setup_data: &[u8]) -> Option<u64> {
    let (head, rest) = SetupData::ref_from_prefix(setup_data).ok()?;
    let (data, _) = HandoverData::ref_from_prefix(rest).ok()?;
    (head.kind == SETUP_KEXEC_KHO).then(|| data.fdt_addr.get())
}
