//! `/dev/null` and its kin, which ordinary programs take for granted.
//!
//! They have no state. So an open one is only its name, as an open file is, and survives a hop.

use linux_raw_sys::errno::EBADF;
use linux_raw_sys::general::{PROT_READ, PROT_WRITE};

use super::Answer;
use super::transfer::{Buffer, MAX_TRANSFER, moved};
use crate::caller::Caller;

/// The numbers are Linux's for these devices.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PseudoDevice {
    Null = 0x103,
    Zero = 0x105,
    Random = 0x108,
    Urandom = 0x109,
}

impl PseudoDevice {
    pub fn named(name: &[u8]) -> Option<Self> {
        match name.strip_prefix(b"dev/")? {
            b"null" => Some(Self::Null),
            b"zero" => Some(Self::Zero),
            b"random" => Some(Self::Random),
            b"urandom" => Some(Self::Urandom),
            _ => None,
        }
    }
}

impl Caller<'_, '_> {
    pub(super) fn read_pseudo(
        &mut self,
        device: PseudoDevice,
        number: usize,
        buffer: Buffer,
    ) -> Answer {
        let len = buffer.len.min(MAX_TRANSFER);
        match device {
            _ if !self.extra.modes[number].allows(PROT_READ) => Err(EBADF),
            PseudoDevice::Null => Ok(0),
            PseudoDevice::Zero => {
                moved(self.space.visit(buffer.addr, len, PROT_WRITE, &mut |it| it.fill(0)), len)
            }
            PseudoDevice::Random | PseudoDevice::Urandom => self.getrandom(buffer.addr, len, 0),
        }
    }

    /// Each of them takes all that is written, and drops it.
    pub(super) fn write_pseudo(&mut self, number: usize, len: u64) -> Answer {
        if self.extra.modes[number].allows(PROT_WRITE) {
            Ok(len.min(MAX_TRANSFER))
        } else {
            Err(EBADF)
        }
    }
}
