//! How the successor finds a handover at all.
//!
//! A kernel on x86 is entered with one pointer, to a page of `boot_params`. That page has room for a
//! linked list of further data, `setup_data`, and KHO adds one entry to this list:
//!
//! ```text
//! register RSI ──> boot_params ──> setup_data, type 10 ──> the root FDT ──> the tree, the blobs
//!                                                      └─> the array of scratch regions
//! ```
//!
//! The scratch regions are listed here, and not in the FDT, because the successor needs some safe
//! memory before it can do anything else. A cold boot has no such entry.

use alloc::vec::Vec;

use baton_mem::{PhysMemory, Ram, Scratch, Span};
use zerocopy::{FromBytes, IntoBytes};

use crate::abi::{HandoverData, MAX_SCRATCH_REGIONS, SETUP_KEXEC_KHO, ScratchRegion, SetupData};
use crate::error::Violation;

/// A `setup_data` list with more entries than this is assumed to run in a circle.
const MAX_SETUP_ENTRIES: usize = 256;
const HEAD_SIZE: u64 = size_of::<SetupData>() as u64;

/// What a loader passes on so that the successor finds a handover. It owns no memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Handover {
    /// The physical address of the root FDT.
    pub fdt_addr: u64,
    /// The size of the FDT's buffer.
    pub fdt_size: u64,
    /// The scratch regions.
    pub scratch: Scratch,
}

impl Handover {
    /// The bytes that a loader has to put at `addr`: a `setup_data` list with this handover as its
    /// only entry, followed by the scratch array.
    pub fn to_setup_data(&self, addr: u64) -> Vec<u8> {
        let regions: Vec<ScratchRegion> = scratch_array(&self.scratch).collect();
        let len = size_of::<HandoverData>() as u32;
        let head = SetupData { next: 0.into(), kind: SETUP_KEXEC_KHO.into(), len: len.into() };
        let data = HandoverData {
            fdt_addr: self.fdt_addr.into(),
            fdt_size: self.fdt_size.into(),
            scratch_addr: (addr + HEAD_SIZE + u64::from(len)).into(),
            scratch_size: (regions.as_bytes().len() as u64).into(),
        };
        [head.as_bytes(), data.as_bytes(), regions.as_bytes()].concat()
    }

    /// The successor's side: looks for a handover in the `setup_data` list that starts at the
    /// address `next`, and checks its scratch regions.
    pub fn find(memory: &dyn PhysMemory, ram: &Ram, next: u64) -> Result<Option<Self>, Violation> {
        let Some(data) = Self::find_data(memory, next)? else { return Ok(None) };
        let (addr, size) = (data.scratch_addr.get(), data.scratch_size.get());
        if addr == 0 {
            return Err(Violation::Null("the scratch array"));
        }
        let bad_size = Violation::BadSize("the scratch array", size);
        if size > (MAX_SCRATCH_REGIONS * size_of::<ScratchRegion>()) as u64 {
            return Err(bad_size);
        }
        let bytes =
            memory.bytes(addr, size).ok_or(Violation::OutsideRam("the scratch array", addr))?;
        let regions = <[ScratchRegion]>::ref_from_bytes(bytes).map_err(|_| bad_size)?;
        let scratch = Self::check_scratch(regions, ram)?;
        Ok(Some(Self { fdt_addr: data.fdt_addr.get(), fdt_size: data.fdt_size.get(), scratch }))
    }

    /// The data of the list's entry for KHO, if it has one. Its addresses are not checked.
    pub fn find_data(
        memory: &dyn PhysMemory,
        mut next: u64,
    ) -> Result<Option<HandoverData>, Violation> {
        let mut found = None;
        for _ in 0..MAX_SETUP_ENTRIES {
            if next == 0 {
                return Ok(found);
            }
            let outside = Violation::OutsideRam("a setup_data entry", next);
            let head: SetupData = memory.read(next).ok_or(outside.clone())?;
            if head.kind == SETUP_KEXEC_KHO {
                if (head.len.get() as usize) < size_of::<HandoverData>() {
                    return Err(Violation::BadSize(
                        "the handover's setup_data entry",
                        head.len.get().into(),
                    ));
                }
                if found.replace(memory.read(next + HEAD_SIZE).ok_or(outside)?).is_some() {
                    return Err(Violation::Structure(
                        "the setup_data list has two handovers, or a cycle",
                    ));
                }
            }
            next = head.next.get();
        }
        Err(Violation::Structure("the setup_data list has a cycle"))
    }

    /// Checks that the regions of a scratch array are whole pages of RAM, and do not overlap.
    /// Entries of size 0 are left out.
    pub fn check_scratch(regions: &[ScratchRegion], ram: &Ram) -> Result<Scratch, Violation> {
        const WHAT: &str = "a scratch region";
        let mut spans: Vec<Span> = Vec::new();
        for region in regions.iter().filter(|region| region.size != 0) {
            let (addr, size) = (region.addr.get(), region.size.get());
            Violation::check_pointer(WHAT, addr)?;
            let span = Span::exact(addr, size).ok_or(Violation::BadSize(WHAT, size))?;
            if !ram.spans().contains(span) {
                return Err(Violation::OutsideRam(WHAT, addr));
            }
            if spans.iter().any(|other| other.overlap(span).is_some()) {
                return Err(Violation::Overlap(WHAT, addr));
            }
            spans.push(span);
        }
        if spans.is_empty() {
            return Err(Violation::Structure("the scratch array has no region"));
        }
        Ok(Scratch::inherit(spans))
    }
}

pub(crate) fn scratch_array(scratch: &Scratch) -> impl Iterator<Item = ScratchRegion> + '_ {
    scratch
        .regions()
        .iter()
        .map(|span| ScratchRegion { addr: span.addr().into(), size: span.bytes().into() })
}
