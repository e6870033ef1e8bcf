//! The subtree `kexec-metadata`, which tells a kernel who started it, and how many kexecs came before.

use alloc::string::{String, ToString};

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros};

use crate::abi::KexecMetadata;
use crate::error::Violation;

/// The subtree's name.
pub const NAME: &str = "kexec-metadata";
const VERSION: u32 = 1;

impl KexecMetadata {
    /// The blob of a kernel called `release`, cut to 64 bytes, that is `hops` kexecs from the
    /// cold boot.
    pub fn new(release: &str, hops: u32) -> Self {
        let mut metadata = Self {
            version: VERSION.into(),
            kexec_count: hops.saturating_add(1).into(),
            ..Self::new_zeroed()
        };
        for (slot, byte) in metadata.previous_release[..64].iter_mut().zip(release.bytes()) {
            *slot = byte;
        }
        metadata
    }

    /// Checks a blob.
    pub fn parse(blob: &[u8]) -> Result<Self, Violation> {
        match (U32::read_from_prefix(blob), Self::read_from_prefix(blob)) {
            (Ok((version, _)), _) if version != VERSION => {
                Err(Violation::UnknownVersion("its blob", version.to_string()))
            }
            (_, Ok((metadata, _))) => Ok(metadata),
            _ => Err(Violation::BadSize("its blob", blob.len() as u64)),
        }
    }

    /// The sender's release, with `?` for each byte that is not printable.
    pub fn release(&self) -> String {
        let bytes = self.previous_release.iter().take_while(|byte| **byte != 0);
        bytes
            .map(|byte| if matches!(byte, b' '..=b'~') { char::from(*byte) } else { '?' })
            .collect()
    }
}
