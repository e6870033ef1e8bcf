//! Moving boot parameters together with what they point to.
#![forbid(unsafe_code)]

use crate::params::{BootParams, join, split};

impl BootParams {
    /// Follows the state of UEFI, which [`EfiState::pass_on`](crate::firmware::EfiState::pass_on)
    /// has placed, to a copy at `addr`. The parameters must point to no other `setup_data`.
    pub fn move_efi_state(&mut self, addr: u64) {
        let old_addr = self.header.setup_data.get();
        if old_addr != 0 {
            let offset_of_map = join(self.efi.map_high, self.efi.map).wrapping_sub(old_addr);
            (self.efi.map_high, self.efi.map) = split(addr.wrapping_add(offset_of_map));
            self.header.setup_data = addr.into();
        }
    }
}
