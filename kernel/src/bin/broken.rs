//! A build that crashes while it starts, so that a recovery can be seen.
#![no_std]
#![no_main]

use baton_kernel::{Extension, Kernel};

fn start(_: &mut Kernel) {
    panic!("this build is broken on purpose");
}

baton_kernel::kernel!("broken", Extension { start, commands: &[] });
