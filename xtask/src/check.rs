//! The verb `check`: static checks of the code that needs a special toolchain.

use anyhow::Result;

use crate::images;
use crate::project::Project;
use crate::setup::{self, toolchain};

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
    Ok(())
}
