//! The shipped kernel, `baton.bzImage`. The host tool gives it other names to make `teal.bzImage`
//! and, from a build with no features, `core.bzImage`.
#![no_std]
#![no_main]

baton_kernel::kernel!("amber", baton_kernel::Extension::NONE);
