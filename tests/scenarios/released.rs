//! Hops between the present kernel and the released ones, which are built from the git history.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use baton::{images, project, setup};

use crate::{PROJECT, Scenario, boot_image};

pub const RELEASES: [&str; 1] = ["58d3d4c"];

/// The kernel of `commit`, unless the history does not reach that far.
pub fn build(commit: &str) -> Result<Option<Vec<u8>>> {
    let git =
        |args: &[&str]| setup::output(Command::new("git").args(args).current_dir(PROJECT.root()?));
    if git(&["cat-file", "-e", &format!("{commit}^{{commit}}")]).is_err() {
        // Straight to the terminal, past the harness, which hides what a passing test prints.
        let note = format!("skipped: this is a shallow clone, or no clone, without {commit}\n");
        std::io::Write::write_all(&mut std::io::stderr(), note.as_bytes())?;
        return Ok(None);
    }
    let dir: PathBuf = project::cached(&format!("release-{commit}"), |dir| {
        let source = tempfile::tempdir_in(dir)?;
        let archive = source.path().join("source.tar");
        git(&["archive", "--output", &archive.to_string_lossy(), commit])?;
        setup::output(Command::new("tar").arg("-xf").arg(archive).current_dir(&source))?;
        // Its own tool builds it, since today's may pack an image differently.
        let mut cargo = Command::new("cargo");
        setup::output(
            cargo.args(["xtask", "build"]).env_remove("CARGO_TARGET_DIR").current_dir(&source),
        )?;
        std::fs::copy(
            source.path().join("target/dist").join(images::KERNEL),
            dir.join(images::KERNEL),
        )?;
        Ok(())
    })?;
    project::read(&dir.join(images::KERNEL)).map(Some)
}

#[test]
fn a_released_kernel_hands_over_to_this_one_and_takes_over_again() -> Result<()> {
    for commit in RELEASES {
        let Some(image) = build(commit)? else { continue };
        let released = format!("build {:08x}", images::build_id(&image)?);
        let mut machine = boot_image("--memory 64M --append reserve_mem=8K:0:log", "old", &image)?;
        machine.write_files()?;
        machine.run("reserve write log kept")?;
        machine.run("kho test save 1M")?;
        for (hop, next) in
            (1..).zip(["baton.bzImage", "old", "teal.bzImage", "baton.bzImage", "old"])
        {
            machine.run(&format!("kexec load {next} --relay"))?;
            machine.run(&format!("put hop-{hop} {hop}"))?;
            let greeting = machine.expect("kexec exec", &format!("hop {hop} from"))?;
            assert_eq!(greeting.contains(&released), next == "old");
            machine.poison()?;
            machine.check_files()?;
            (1..=hop).try_for_each(|n| {
                machine.expect(&format!("get hop-{n}"), &n.to_string()).map(drop)
            })?;
            machine.expect("reserve read log", "kept")?;
        }
        machine.expect("kho test check", "KHO restore succeeded")?;
        machine.shut_down()?;
    }
    Ok(())
}
