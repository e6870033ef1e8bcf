//! Reading the clock as a C library does: with `clock_gettime` of the vDSO.

use core::ffi::CStr;

use linux_raw_sys::auxvec::AT_SYSINFO_EHDR;
use linux_raw_sys::elf::*;
use linux_raw_sys::general::{__NR_clock_gettime, CLOCK_MONOTONIC};

use crate::linux::{self, Start};

type ClockGettime = extern "C" fn(u32, &mut [u64; 2]) -> i32;

pub struct Clock(Option<ClockGettime>);

impl Clock {
    pub fn find(start: Start) -> Self {
        // SAFETY: that is the address of the vDSO, in which this name is such a function.
        Self(start.auxiliary(AT_SYSINFO_EHDR).and_then(|vdso| unsafe {
            look_up(vdso, c"__vdso_clock_gettime")
                .map(|addr| core::mem::transmute::<usize, ClockGettime>(addr))
        }))
    }

    /// The monotonic clock, in nanoseconds.
    pub fn now(&self) -> u64 {
        let mut time = [0; 2];
        match self.0 {
            Some(clock_gettime) => _ = clock_gettime(CLOCK_MONOTONIC, &mut time),
            None => {
                _ = linux::call(
                    __NR_clock_gettime,
                    [CLOCK_MONOTONIC.into(), time.as_mut_ptr() as u64, 0],
                )
            }
        }
        time[0] * 1_000_000_000 + time[1]
    }

    /// The mean time of `count` runs of `work`, in nanoseconds.
    #[allow(dead_code, reason = "not every program times work")]
    pub fn mean(&self, count: u64, work: impl FnMut(u64)) -> u64 {
        let start = self.now();
        (0..count).for_each(work);
        (self.now() - start) / count.max(1)
    }
}

/// The address of the symbol `name`.
///
/// # Safety
/// 1. A sound ELF library lies at `base`, and was linked at 0.
unsafe fn look_up(base: usize, name: &CStr) -> Option<usize> {
    // SAFETY: each table is read as far as the library says that it reaches.
    unsafe {
        let header = &*(base as *const Elf_Ehdr);
        let segments = (base + header.e_phoff) as *const Elf_Phdr;
        let mut segments = (0..header.e_phnum).map(|n| &*segments.add(n.into()));
        let dynamic = base + segments.find(|segment| segment.p_type == PT_DYNAMIC)?.p_vaddr;
        let table = |tag: usize| {
            let entries = (0..).map(|n| &*(dynamic as *const Elf_Dyn).add(n));
            let mut entries = entries.take_while(|entry| entry.d_tag != DT_NULL);
            entries.find(|entry| entry.d_tag == tag).map(|entry| base + entry.d_un.d_ptr)
        };
        let (symbols, names) = (table(DT_SYMTAB)? as *const Elf_Sym, table(DT_STRTAB)?);
        let [_, count] = *(table(DT_HASH)? as *const [u32; 2]);
        let is_named = |symbol: &&Elf_Sym| {
            let mut wanted = name.to_bytes_with_nul().iter().zip(names + symbol.st_name as usize..);
            wanted.all(|(byte, addr)| *(addr as *const u8) == *byte)
        };
        let symbol = (0..count as usize).map(|n| &*symbols.add(n)).find(is_named)?;
        Some(base + symbol.st_value)
    }
}
