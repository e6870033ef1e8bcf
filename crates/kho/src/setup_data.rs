//! How a handover is attached to a boot: a `setup_data` entry and the scratch array.

use alloc::vec::Vec;

use baton_mem::{Memory, PhysMemory, Ram, Scratch, Span};
use zerocopy::{FromBytes, IntoBytes};

use crate::abi::{HandoverData, MAX_SCRATCH_REGIONS, SETUP_KEXEC_KHO, ScratchRegion, SetupData};
use crate::error::Violation;

/// A longer `setup_data` list is taken for a cycle.
const MAX_SETUP_ENTRIES: usize = 256;
const HEAD_SIZE: u64 = size_of::<SetupData>() as u64;
/// What an `Outgoing` leaves in place of the start of its root FDT.
pub(crate) const DROPPED: [u8; 8] = *b"dropped!";

/// What a loader passes on so that the successor finds a handover.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Handover {
    /// The root FDT.
    pub fdt_addr: u64,
    /// The size of its buffer.
    pub fdt_size: u64,
    /// The scratch regions.
    pub scratch: Scratch,
}

impl Handover {
    /// Looks for a handover in the `setup_data` list that starts at `next`.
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

    /// The handover entry of a `setup_data` list, as it stands.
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

    /// Whether it is from an `Outgoing` that has been dropped. That shows until the page of its
    /// root FDT is used again.
    pub fn is_dropped(&self, memory: &Memory) -> bool {
        let mut start = [0; DROPPED.len()];
        memory.snapshot(self.fdt_addr, &mut start).is_some() && start == DROPPED
    }

    /// Checks a scratch array. Entries of size 0 are left out.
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

    /// A `setup_data` list of one entry followed by the scratch array, to be placed at `addr`.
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
}

pub(crate) fn scratch_array(scratch: &Scratch) -> impl Iterator<Item = ScratchRegion> + '_ {
    scratch
        .regions()
        .iter()
        .map(|span| ScratchRegion { addr: span.addr().into(), size: span.bytes().into() })
}
