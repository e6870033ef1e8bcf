//! Copying the running kernel's image, and comparing the kernel with that copy.
//!
//! A kernel whose code has been damaged may go on working, and hand over nonsense that its own
//! checksums cover. Its data is safer if it crashes, because the kernel that takes over reads the
//! data where it lies. So a kernel checks its code before it begins a hop.

use alloc::boxed::Box;
use core::slice;

use baton_boot::{Reader, Source};
use baton_mem::Memory;
use baton_recovery::ImageCopy;
use log::warn;

use crate::arch::layout;

/// The code begins here. The manifest lies before it, and differs between files of one kernel.
const CODE_OFFSET: usize = 0x200;
/// A debugger writes this instruction to the code to set a breakpoint.
const INT3: u8 = 0xcc;

/// Copies the running kernel, for which no loader has done that.
pub fn copy(memory: &'static Memory) -> Option<ImageCopy> {
    ImageCopy::new(memory, &RunningPayload, 0, layout::image().bytes()).ok()
}

/// Panics if the running code is not what it was when `copy` was made.
pub fn check_code(copy: &ImageCopy) {
    let span = layout::code();
    // SAFETY: this is the kernel's own code, which is mapped and read-only.
    let code = unsafe { slice::from_raw_parts(span.addr() as *const u8, span.bytes() as usize) };
    let (mut offset, mut damage) = (CODE_OFFSET, None);
    Reader::new(copy, offset as u64).consume((code.len() - offset) as u64, |original| {
        let running = &code[offset..][..original.len()];
        if damage.is_none() && !is_equal(running, original) {
            let differs = |(now, before): (&u8, &u8)| now != before && *now != INT3;
            damage = running.iter().zip(original).position(differs).map(|at| offset + at);
        }
        offset += original.len();
    });
    match damage {
        Some(_) if copy.is_damaged() => warn!("the copy of this kernel for a crash is damaged"),
        Some(offset) => panic!("this kernel's code is damaged at +{offset:#x}"),
        None => {}
    }
}

/// Compares with one instruction for each word, where the compiler's `memcmp` takes several for each
/// byte. Both have whole words.
fn is_equal(first: &[u8], second: &[u8]) -> bool {
    let differs: u8;
    let words = first.len().min(second.len()) / 8;
    // SAFETY: it only reads, and both slices have that many words.
    unsafe {
        core::arch::asm!(
            "cmp al, al", "repe cmpsq", "setne al",
            inout("rsi") first.as_ptr() => _, inout("rdi") second.as_ptr() => _, inout("rcx") words => _,
            out("al") differs, options(readonly, nostack),
        );
    }
    differs == 0
}

/// The running kernel's payload as it was loaded. The kernel has changed its data section since, so
/// that part comes from the copy that the entry code has made. Its pointers are for the
/// address at which it runs now, and the entry code allows for that.
struct RunningPayload;

unsafe extern "C" {
    safe static __data_start: [u8; 0];
    safe static __data_end: [u8; 0];
    safe static __first_data: [u8; 0];
}

impl Source for RunningPayload {
    fn size(&self) -> u64 {
        __data_end.as_ptr() as u64 - layout::image().addr()
    }

    fn chunks(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        let start = layout::image().addr() as usize;
        let (data_start, data_end) = (__data_start.as_ptr().addr(), __data_end.as_ptr().addr());
        // SAFETY: the linker script puts both ranges into the image, and nothing writes to them
        // after the entry code.
        let chunks = unsafe {
            [
                slice::from_raw_parts(start as *const u8, data_start - start),
                slice::from_raw_parts(__first_data.as_ptr(), data_end - data_start),
            ]
        };
        Box::new(chunks.into_iter())
    }
}
