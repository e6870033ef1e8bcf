//! Reading the seal, which lets a successor notice damage to a handover.
//!
//! Linux's format has no checksum. A bit that flips in a leaf of the radix tree turns preserved data
//! into free memory, and nothing looks wrong. So Baton adds a subtree with checksums of the FDT, the
//! tree and each blob, and with a second copy of the scratch array. `outgoing::sealing` writes it.

use alloc::boxed::Box;
use alloc::string::ToString;

use baton_mem::PhysMemory;
use zerocopy::FromBytes;
use zerocopy::little_endian::U64;

use crate::abi::{
    Checksum, SEAL_MAGIC, SEAL_NAME, SEAL_OPEN, SEAL_VERSION, SEALED_BLOB_BYTES, Seal,
};
use crate::error::Violation;
use crate::radix::Step;
use crate::root::Subtree;

/// Whether a handover has checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SealState {
    /// The handover has no seal, like all that Linux writes.
    Absent,
    /// Its kernel may still be changing the handover, so the checksums mean nothing.
    Open,
    /// The checksums hold.
    Closed,
}

/// Finds and checks the seal. It is known by its name or else by its magic number, so that one
/// flipped bit cannot make a sealed handover pass for one without a seal.
pub(crate) fn find(
    memory: &dyn PhysMemory,
    subtrees: &[Subtree],
) -> Result<Option<Box<Seal>>, Violation> {
    const WHAT: &str = "the seal";
    let has_magic = |subtree: &&Subtree| memory.read(subtree.addr) == Some(U64::new(SEAL_MAGIC));
    let named = subtrees.iter().find(|subtree| subtree.name == SEAL_NAME);
    let Some(subtree) = named.or_else(|| subtrees.iter().find(has_magic)) else {
        return Ok(None);
    };
    subtree.fault.clone().map_or(Ok(()), Err)?;
    let bytes = memory.bytes(subtree.addr, size_of::<Seal>() as u64);
    let seal = bytes.and_then(|bytes| Seal::ref_from_bytes(bytes).ok());
    let seal = seal.ok_or(Violation::OutsideRam(WHAT, subtree.addr))?;
    if seal.magic != SEAL_MAGIC {
        Err(Violation::BadMagic(WHAT))
    } else if seal.version != SEAL_VERSION {
        Err(Violation::UnknownVersion(WHAT, seal.version.to_string()))
    } else if seal.state != SEAL_OPEN && !seal.is_intact() {
        Err(Violation::Checksum(WHAT))
    } else {
        Ok(Some(Box::new(seal.clone())))
    }
}

/// Adds what a walk of the radix tree meets to the tree's checksum.
#[inline]
pub(crate) fn add_step(sum: &mut Checksum, step: Step) {
    match step {
        Step::Node(addr) => sum.add(addr),
        Step::Word { word_key, mask } => {
            sum.add(word_key);
            sum.add(mask);
        }
    }
}

/// The checksum of a blob. It covers only the first page, so that it costs little between two kernels.
pub(crate) fn blob_checksum(blob: &[u8]) -> u64 {
    Checksum::of(&blob[..blob.len().min(SEALED_BLOB_BYTES as usize)])
}

/// The checksum of an incoming blob, as it lies in `memory`.
pub(crate) fn checksum_in(memory: &dyn PhysMemory, subtree: &Subtree) -> u64 {
    match memory.bytes(subtree.addr, subtree.size.min(SEALED_BLOB_BYTES)) {
        Some(bytes) if subtree.name != SEAL_NAME => blob_checksum(bytes),
        _ => 0,
    }
}
