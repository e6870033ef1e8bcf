//! The parts of the running image. It is mapped at its own address, so these addresses are physical.
//!
//! ```text
//! | code | rodata | data, bss | guard | stack | guard | trap stack | heap | arena |
//!   r-x    r--      rw-                 rw-             rw-          rw-    rw-
//! ```
//!
//! The image asks its loader for room for all of this, so the kernel can reach a shell without
//! trusting any other memory. The *arena* is what the boot allocates from before it has read the
//! handover.

use baton_mem::{PAGE_SIZE, Span};

unsafe extern "C" {
    safe static __image_start: [u8; 0];
    safe static __rodata_start: [u8; 0];
    safe static __data_start: [u8; 0];
    safe static __stack_guard: [u8; 0];
    safe static __trap_stack_guard: [u8; 0];
    safe static __heap_start: [u8; 0];
    safe static __arena_start: [u8; 0];
    safe static __image_end: [u8; 0];
}

#[inline(never)]
fn between(start: &[u8; 0], end: &[u8; 0]) -> Span {
    let (start, end) = (start.as_ptr() as u64, end.as_ptr() as u64);
    Span::covering(start, end - start).expect("the image lies in physical memory")
}

/// The whole image.
pub fn image() -> Span {
    between(&__image_start, &__image_end)
}

/// The part that may be executed.
pub fn code() -> Span {
    between(&__image_start, &__rodata_start)
}

/// The part that may only be read.
pub fn rodata() -> Span {
    between(&__rodata_start, &__data_start)
}

/// Both stacks, each after its guard page.
pub fn stacks() -> [Span; 2] {
    [between(&__stack_guard, &__trap_stack_guard), between(&__trap_stack_guard, &__heap_start)]
}

/// The unmapped page below each stack.
pub fn guards() -> [Span; 2] {
    stacks().map(|stack| stack.start().span())
}

/// The heap's own memory.
pub fn heap() -> Span {
    between(&__heap_start, &__arena_start)
}

/// The image without its arena.
pub fn before_arena() -> Span {
    between(&__image_start, &__arena_start)
}

/// Memory for page tables and the page allocator's metadata.
pub fn arena() -> Span {
    between(&__arena_start, &__image_end)
}

/// The page that null pointers point into.
pub const NULL_PAGE: Span = Span::covering(0, PAGE_SIZE).unwrap();
