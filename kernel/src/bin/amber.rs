//! The shipped kernel, `baton.bzImage`.
#![no_std]
#![no_main]

baton_kernel::kernel!("amber", baton_kernel::Extension::NONE);
