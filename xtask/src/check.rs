//! The verb `check`: all static checks, on host code and bare-metal code alike.

use anyhow::Result;

use crate::images;
use crate::project::Project;
use crate::setup::{run, toolchain};

const LIBRARIES: [&str; 5] =
    ["baton-mem", "baton-kho", "baton-store", "baton-boot", "baton-console"];
const DENY_WARNINGS: [&str; 3] = ["--", "--deny", "warnings"];

pub fn run_all(project: &Project) -> Result<()> {
    let cargo = || toolchain::cargo(project);
    for manifest in ["Cargo.toml", "boot/disks/Cargo.toml"] {
        run(cargo()?.args(["fmt", "--all", "--check", "--manifest-path", manifest]))?;
    }
    for (verb, last) in [("check", &[][..]), ("clippy", &DENY_WARNINGS)] {
        run(cargo()?.args([verb, "--locked", "--workspace", "--all-targets"]).args(last))?;
        run(cargo()?
            .args([
                verb,
                "--locked",
                "--manifest-path",
                "fuzz/Cargo.toml",
                "--target-dir",
                "target",
            ])
            .args(last))?;
        let images = [
            "--package",
            "baton-kernel",
            "--package",
            "baton-stage",
            "--lib",
            "--bins",
            "--examples",
        ];
        run(toolchain::bare_metal_cargo(project, verb)?.args(images).args(last))?;
        run(images::disk_maker_cargo(project, verb)?.args(last))?;
    }
    run(cargo()?.args(["doc", "--workspace", "--no-deps"]).env("RUSTDOCFLAGS", "--deny warnings"))?;
    run(cargo()?
        .args(["package", "--allow-dirty"])
        .args(LIBRARIES.iter().flat_map(|name| ["--package", name])))
}
