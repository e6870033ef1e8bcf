//! The kernels of earlier releases, built from the git history.
//!
//! A handover is an interface between two versions of Baton. Tests in which the present kernel
//! only hands over to itself would not notice a change to that interface.

use std::env;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::images::{self, KERNEL, Profile};
use crate::project::{self, Project};
use crate::setup::{self, toolchain};

/// The first release, which has neither recovery nor programs.
pub const FIRST: &str = "58d3d4c";
/// The first release with recovery and programs. Its programs are in version 1 of their format.
pub const SECOND: &str = "99c0953";
/// A release that has devices too, and whose programs are in version 2 of their format.
pub const THIRD: &str = "3d447e1";

/// Builds the shipped kernel of `commit`.
///
/// If the history lacks the commit, as a shallow clone does, this returns `None` so that a test can
/// be skipped. With the variable `CI` set it fails instead, because nobody would see the skip.
pub fn build(project: &Project, commit: &str) -> Result<Option<Vec<u8>>> {
    let mut exists = git(project)?;
    if setup::output(exists.args(["cat-file", "-e", &format!("{commit}^{{commit}}")])).is_err() {
        ensure!(
            env::var_os("CI").is_none(),
            "the git history lacks the release {commit}, and with CI set its tests may not be \
             skipped: run `git fetch --unshallow`, or check out with `fetch-depth: 0`"
        );
        return Ok(None);
    }
    let dir = project::cached(&format!("release-{commit}"), |dir| {
        let source = tempfile::tempdir_in(dir)?;
        let archive = source.path().join("source.tar");
        setup::output(git(project)?.args(["archive", "--output"]).arg(&archive).arg(commit))?;
        setup::output(Command::new("tar").arg("-xf").arg(archive).current_dir(&source))?;
        let image = build_from(project, source.path());
        project::write(&dir.join(KERNEL), &image.with_context(|| format!("cannot build {commit}"))?)
    })?;
    project::read(&dir.join(KERNEL)).map(Some)
}

fn git(project: &Project) -> Result<Command> {
    let mut git = Command::new("git");
    git.current_dir(project.root()?);
    Ok(git)
}

/// Builds the kernel in `source`. This uses the present project's build folder, in which the crates
/// from the registry are compiled already. The present code also packs the image, which works
/// because all releases have version 1 of the manifest.
fn build_from(project: &Project, source: &Path) -> Result<Vec<u8>> {
    let mut cargo = toolchain::bare_metal_cargo(project, "build")?;
    cargo.args(["--locked", "--profile", "kernel", "--package", "baton-kernel", "--bin", "amber"]);
    // Only the code is wanted, and debug information would take a third of the time.
    for package in ["baton-kernel", "baton-boot", "baton-kho", "baton-mem", "baton-store"] {
        cargo.arg(format!("--config=profile.kernel.package.{package}.debug=false"));
    }
    // Cargo would take the release's crates for this project's, which have the same names. It tells
    // them apart by the path of a wrapper around rustc, and this one is new each time.
    let wrapper = source.join("run-rustc");
    fs::write(&wrapper, "#!/bin/sh\nexec \"$@\"\n")?;
    fs::set_permissions(&wrapper, Permissions::from_mode(0o755))?;
    cargo.env("RUSTC_WORKSPACE_WRAPPER", wrapper);
    let _lock = images::lock_programs(project)?;
    setup::output(cargo.current_dir(source))?;
    images::to_bzimage(&project::read(&images::built(project, Profile::Kernel, "amber")?)?)
}
