//! Reaching the pages that a slot points to: a program's extra page and its held output.
//!
//! A slot is handed over, so it holds only physical addresses. This file turns them into
//! references. That is sound only for a slot that owns its pages, which the callers check.

use baton_mem::{AllocError, Memory};
use zerocopy::FromBytes;

use crate::format::{Process, STACK};
use crate::output::Output;
use crate::page_source::commit;
use crate::process_extra::ProcessExtra;
use crate::space::{Backing, READ_WRITE, Space};

/// The content of the page at `addr`, unless that is 0.
///
/// # Safety
/// 1. The page is an extra page or one of held output, and nothing else refers to it during `'a`.
pub unsafe fn page<'a, T: FromBytes>(memory: &Memory, addr: u64) -> Option<&'a mut T> {
    // SAFETY: any bytes are a `T`, and the caller vouches for the rest.
    (addr != 0).then(|| unsafe { &mut *memory.ptr(addr).cast() })
}

/// Gives a program its extra page, unless it has one. A program of version 1 has only the part of
/// its stack mapped that it has touched, so this also maps the rest on demand.
pub fn ensure_extra(process: &mut Process, space: &mut Space<'_>) -> Result<(), AllocError> {
    if process.extra != 0 {
        return Ok(());
    }
    let addr = space.with_reserve(|space| {
        space.fill(STACK, READ_WRITE, Backing::OnDemand)?;
        space.source.alloc()
    })?;
    // SAFETY: the page is new.
    if let Some(extra) = unsafe { page::<ProcessExtra>(space.source.memory(), addr) } {
        extra.init(process);
    }
    commit(&mut process.extra, addr);
    Ok(())
}

/// The output of a program that has not ended.
pub fn output<'a>(process: &'a mut Process, memory: &Memory) -> Output<'a> {
    // SAFETY: the extra page belongs to this program, which is borrowed exclusively.
    let extra = unsafe { page::<ProcessExtra>(memory, process.extra) };
    // SAFETY: the page of held output is the program's too.
    let held = extra.and_then(|extra| unsafe { page(memory, extra.held_output) });
    Output { process, held }
}
