//! A second build under another name, so that a kexec between the two can be seen.
#![no_std]
#![no_main]

baton_kernel::kernel!("teal", baton_kernel::Extension::NONE);
