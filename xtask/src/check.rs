//! The verb `check`: static checks of the code that needs a special toolchain.

use anyhow::Result;

use crate::project::Project;
use crate::setup::{self, toolchain};
use crate::{browser, hobby, images};

/// The default features of the kernel.
pub const ADDITIONS: [&str; 7] =
    ["devices", "grow", "link", "memfds", "programs", "recovery", "unpack"];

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
        // On their own, because the others turn on features of shared crates that need a heap.
        let mut cargo = toolchain::bare_metal_cargo(project, verb)?;
        setup::run(cargo.args(["--package", hobby::TEST_PACKAGE]).args(last))?;
        let demo = project.root()?.join(hobby::FOLDER);
        for what in [&["--package", "kernel", "--target", toolchain::BARE_METAL][..], &[]] {
            setup::run(hobby::cargo(project, &demo, verb)?.arg("--locked").args(what).args(last))?;
        }
    }
    // The core alone, then with all that an extension may use, and then with each single addition.
    for features in ["core-only", ""].into_iter().chain(ADDITIONS) {
        let mut clippy = toolchain::bare_metal_cargo(project, "clippy")?;
        clippy.args(["--package", "baton-kernel", "--no-default-features", "--features", features]);
        setup::run(clippy.args(["--", "--deny", "warnings"]))?;
    }
    browser::check_scripts(project)
}
