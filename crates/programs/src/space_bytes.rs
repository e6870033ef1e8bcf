//! Reading and writing a program's memory for a system call.
//!
//! The kernel does not switch to the program's page tables, and must not trust its pointers. So it
//! looks each page up, and touches only what the program itself may touch.

use baton_mem::{PAGE_SIZE, progress};
use linux_raw_sys::general::{PROT_READ, PROT_WRITE};

use crate::space::Space;

impl Space<'_> {
    /// The bytes from `addr` to the end of its page, if the page allows `access`.
    pub fn rest_of_page(&mut self, addr: u64, access: u32) -> Option<&mut [u8]> {
        let frame = self.frame(addr, access)?;
        // SAFETY: the frame is a page of this space, which is borrowed exclusively.
        let page: &mut [u8; PAGE_SIZE as usize] =
            unsafe { &mut *self.source.memory().ptr(frame).cast() };
        Some(&mut page[(addr % PAGE_SIZE) as usize..])
    }

    /// Calls `visit` with the `len` bytes at `addr`, a page at a time, and stops at the first page
    /// that does not allow `access`. It returns how many bytes were visited.
    pub fn visit(
        &mut self,
        addr: u64,
        len: u64,
        access: u32,
        visit: &mut dyn FnMut(&mut [u8]),
    ) -> u64 {
        let mut done = 0;
        while done < len
            && let Some(bytes) = self.rest_of_page(addr + done, access)
        {
            let count = (bytes.len() as u64).min(len - done);
            visit(&mut bytes[..count as usize]);
            done += count;
            if done < len {
                progress::note();
            }
        }
        done
    }

    /// Fills `buffer` from the program's memory at `addr`, or fails if any of that is unreadable.
    pub fn read_into(&mut self, addr: u64, mut buffer: &mut [u8]) -> Option<()> {
        self.visit(addr, buffer.len() as u64, PROT_READ, &mut |piece| {
            buffer.split_off_mut(..piece.len()).unwrap_or_default().copy_from_slice(piece);
        });
        buffer.is_empty().then_some(())
    }

    pub fn read<const N: usize>(&mut self, addr: u64) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        self.read_into(addr, &mut bytes).map(|()| bytes)
    }

    /// Copies `bytes` to `addr`. If a page is not writable, this fails, and those before it are
    /// written.
    pub fn write(&mut self, addr: u64, mut bytes: &[u8]) -> Option<()> {
        self.visit(addr, bytes.len() as u64, PROT_WRITE, &mut |piece| {
            piece.copy_from_slice(bytes.split_off(..piece.len()).unwrap_or_default())
        });
        bytes.is_empty().then_some(())
    }
}
