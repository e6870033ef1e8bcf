//! The seal: checksums that make a flipped bit in the metadata show.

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
    /// It has no seal, like all that Linux writes.
    Absent,
    /// Its kernel may still be changing it.
    Open,
    /// It has been sealed.
    Closed,
}

/// Finds the seal by its name or else by its magic: one flipped bit cannot hide both.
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

pub(crate) fn sum_of_blob(blob: &[u8]) -> u64 {
    Checksum::of(&blob[..blob.len().min(SEALED_BLOB_BYTES as usize)])
}

/// The checksum of an incoming blob, as it lies in `memory`.
pub(crate) fn blob_sum(memory: &dyn PhysMemory, subtree: &Subtree) -> u64 {
    match memory.bytes(subtree.addr, subtree.size.min(SEALED_BLOB_BYTES)) {
        Some(bytes) if subtree.name != SEAL_NAME => sum_of_blob(bytes),
        _ => 0,
    }
}
