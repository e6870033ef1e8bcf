//! The verb `check`: static checks of the code that needs a special toolchain.

use anyhow::Result;

use crate::images;
use crate::project::Project;
use crate::setup::{self, toolchain};

/// The default features of the kernel.
pub const ADDITIONS: [&str; 6] = ["grow", "link", "memfds", "programs", "recovery", "unpack"];

const BARE_METAL_CODE: [&str; 9] = [
    "--package",
    "baton-kernel",
    "--package",
    "baton-stage",
    "--package",
    "baton-examples",
    "--lib",
    "--bins",
    "--examples",
];

pub fn run(project: &Project) -> Result<()> {
    for (verb, last) in [("check", &[][..]), ("clippy", &["--", "--deny", "warnings"])] {
        setup::run(toolchain::bare_metal_cargo(project, verb)?.args(BARE_METAL_CODE).args(last))?;
        setup::run(images::disk_maker_cargo(project, verb)?.args(last))?;
    }
    // The core alone, and then with each single addition.
    for features in [""].into_iter().chain(ADDITIONS) {
        let mut clippy = toolchain::bare_metal_cargo(project, "clippy")?;
        clippy.args(["--package", "baton-kernel", "--no-default-features", "--features", features]);
        setup::run(clippy.args(["--", "--deny", "warnings"]))?;
    }
    Ok(())
}
