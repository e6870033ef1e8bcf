//! Linux's own self-tests of live update, built from its tree into the cache.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::Case;
use super::pairs::Way;
use super::rig::{Rig, Shape, expect, expect_no_complaint};
use super::subject::{KEXEC, MEMFDS, Subject};
use crate::linux::{self, IMAGE, Origin};
use crate::machine::Machine;
use crate::project;
use crate::setup;

const FOLDER: &str = "tools/testing/selftests/liveupdate";
const HEADER: &str = "include/uapi/linux/liveupdate.h";
/// All of the tree that they are built from.
const PARTS: [&str; 3] = [FOLDER, "tools/testing/selftests/kselftest*.h", HEADER];

pub fn cases(linux: &Subject) -> Result<Vec<Case>> {
    let tree = match &linux.origin {
        Origin::Source(tree) => tree.clone(),
        Origin::Debian(release) => project::cached(&format!("linux-{release}-selftests"), |dir| {
            linux::unpack_source(release, &PARTS, dir)
        })?,
        Origin::Image(_) => {
            return Ok(vec![skipped("they are built from a tree: give --linux-src")]);
        }
    };
    if !tree.join(FOLDER).exists() {
        return Ok(vec![skipped(&format!("the tree has no {FOLDER}"))]);
    }

    let mut cases = Vec::new();
    for (file, text) in sources(&tree)?.into_iter().filter(|(_, text)| is_program(text)) {
        let name = project::file_name(&file.with_extension(""))?;
        let ways: &[_] = if text.contains("luo_test(") { &Way::BOTH.map(Some) } else { &[None] };
        for &way in ways {
            let (tree, file) = (tree.clone(), file.clone());
            let title = way.map_or(name.clone(), |way| format!("{name}/{}", way.name()));
            let case = Case::new(format!("selftests/{title}"), move |rig| {
                run(rig, &compile(&tree, &file).context("cannot build it")?, way)
            });
            cases.push(case.needing(linux, &[KEXEC, MEMFDS]));
        }
    }
    Ok(cases)
}

fn skipped(reason: &str) -> Case {
    Case { skip: Some(reason.into()), ..Case::new("selftests".into(), |_| Ok(())) }
}

/// Each C file, with its text.
fn sources(tree: &Path) -> Result<Vec<(PathBuf, String)>> {
    let mut sources = Vec::new();
    for folder in [tree.join(FOLDER), tree.join(FOLDER).join("lib")] {
        for entry in fs::read_dir(folder).into_iter().flatten() {
            let path = entry?.path();
            // That one is the init program of their own test machine.
            if path.extension().is_some_and(|it| it == "c") && !path.ends_with("init.c") {
                sources.push((path.clone(), fs::read_to_string(path)?));
            }
        }
    }
    sources.sort();
    Ok(sources)
}

fn is_program(text: &str) -> bool {
    text.contains("\nint main(") || text.contains("\nTEST_HARNESS_MAIN")
}

/// Their own makefile would write to the tree.
fn compile(tree: &Path, file: &Path) -> Result<Vec<u8>> {
    let work = tempfile::tempdir()?;
    fs::create_dir(work.path().join("linux"))?;
    fs::copy(tree.join(HEADER), work.path().join("linux/liveupdate.h"))?;
    let helpers = sources(tree)?.into_iter().filter(|(_, text)| !is_program(text));
    let mut cc = Command::new("cc");
    cc.args(["-static", "-s", "-O1", "-D_GNU_SOURCE", "-o", "test", "-I."]).current_dir(&work);
    cc.arg("-I").arg(std::path::absolute(tree)?.join(FOLDER).join("lib/include"));
    for path in helpers.map(|(path, _)| path).chain([file.to_owned()]) {
        cc.arg(std::path::absolute(path)?);
    }
    setup::output(&mut cc)?;
    project::read(&work.path().join("test"))
}

/// Runs the two stages of `program` with a hop on that `way` between them, or else its only one.
fn run(rig: &Rig<'_>, program: &[u8], way: Option<Way>) -> Result<()> {
    let shape = Shape { nodes: &[512], ..Shape::SMALL };
    let mut machine = rig.boot_linux(rig.linux, shape, "", &[("test", program)])?;
    let stage =
        |machine: &mut Machine, args| expect(machine, &format!("run test{args}"), "exit status: 0");
    match way {
        None => stage(&mut machine, "")?,
        Some(way) => {
            stage(&mut machine, " -s 1")?;
            way.hop(&mut machine, IMAGE)?;
            machine.run("exhaust")?;
            stage(&mut machine, " -s 2")?;
        }
    }
    expect_no_complaint(&mut machine)
}
