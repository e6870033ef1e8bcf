//! The verb `dist`: an archive that runs with QEMU alone.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::images::{self, BROKEN, CORE, FLAWED, INITRD, KERNEL, TEAL};
use crate::project::{self, Project};
use crate::serve;
use crate::setup::toolchain::STATIC_TARGET;
use crate::setup::{self, toolchain};

pub fn run(project: &Project, out: Option<PathBuf>) -> Result<()> {
    images::build(project, true)?;
    images::build_flawed(project)?;
    let root = project.root()?;
    let tool = toolchain::build_static(project, "baton")?;

    let name = format!("baton-{}-{STATIC_TARGET}", env!("CARGO_PKG_VERSION"));
    let work = tempfile::tempdir()?;
    let (top, folder) = (work.path().join(&name), work.path().join(&name).join("images"));
    fs::create_dir_all(folder.join("symbols"))?;
    fs::copy(tool, top.join("baton"))?;
    for file in [
        KERNEL,
        TEAL,
        BROKEN,
        FLAWED,
        CORE,
        INITRD,
        "baton.elf",
        "core.elf",
        "bios.img",
        "uefi.img",
    ] {
        fs::copy(project.dist.join(file), folder.join(file))?;
    }
    for image in [KERNEL, TEAL, BROKEN, FLAWED, CORE] {
        let id = images::build_id(&project::read(&folder.join(image))?)?;
        fs::copy(images::symbols_path(&project.dist, id), images::symbols_path(&folder, id))?;
    }
    let [stage, maker] = images::build_disk_tools(project)?;
    fs::copy(stage, folder.join("stage"))?;
    fs::copy(maker, folder.join("disks"))?;
    fs::copy(serve::build_driver(project, serve::PROGRAM)?, folder.join(serve::PROGRAM))?;
    let texts = ["README.md", "LICENSE-APACHE", "LICENSE-MIT", "docs"].map(|name| root.join(name));
    setup::run(Command::new("cp").arg("-R").args(texts).arg(&top))?;

    let out = out.unwrap_or_else(|| project.dist.clone());
    fs::create_dir_all(&out)?;
    let archive = out.join(format!("{name}.tar.gz"));
    setup::run(
        Command::new("tar")
            .args(["--owner=0", "--group=0", "-czf"])
            .arg(&archive)
            .arg("-C")
            .arg(work.path())
            .arg(&name),
    )?;
    println!("{}", archive.display());
    Ok(())
}
