//! Checking the scripts of the web pages with a linter and a type checker, and the page from `explain`
//! in Chromium.
//!
//! The tools come from npm. They are installed in the cache, so that the checkout stays clean.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::project::{self, Project};
use crate::setup::{self, CHROMIUM, NPM};

const FOLDER: &str = "tests/browser";
const PACKAGE_FILES: [&str; 2] = ["package.json", "package-lock.json"];
const PAGE_SCRIPTS: [&str; 2] =
    ["xtask/src/explain/page.js", "programs/drivers/src/bin/serve/status.js"];

/// A folder with copies of the scripts, from which Node finds the tools.
fn workspace(project: &Project) -> Result<TempDir> {
    setup::ensure_installed(project, &[NPM])?;
    let source = project.root()?.join(FOLDER);
    let id = crc32fast::hash(&project::read(&source.join(PACKAGE_FILES[1]))?);
    let tools = project::cached(&format!("browser-tools-{id:08x}"), |dir| {
        for name in PACKAGE_FILES {
            fs::copy(source.join(name), dir.join(name))?;
        }
        setup::run(
            Command::new("npm").args(["ci", "--ignore-scripts", "--no-audit"]).current_dir(dir),
        )
    })?;
    let work = tempfile::tempdir_in(tools)?;
    for name in ["eslint.config.mjs", "tsconfig.json", "walk.mjs"] {
        fs::copy(source.join(name), work.path().join(name))?;
    }
    for script in PAGE_SCRIPTS.map(Path::new) {
        fs::copy(project.root()?.join(script), work.path().join(project::file_name(script)?))?;
    }
    Ok(work)
}

pub fn check_scripts(project: &Project) -> Result<()> {
    let work = workspace(project)?;
    for (tool, args) in [("eslint", ["--max-warnings", "0"]), ("tsc", ["--project", "."])] {
        let program = work.path().with_file_name("node_modules/.bin").join(tool);
        setup::run(Command::new(program).args(args).current_dir(&work))?;
    }
    Ok(())
}

/// Goes through `page` in Chromium, following `file`, and returns what `walk.mjs` has seen as JSON.
pub fn walk(project: &Project, page: &Path, file: &str) -> Result<serde_json::Value> {
    setup::ensure_installed(project, &[CHROMIUM])?;
    let (work, chromium) = (workspace(project)?, CHROMIUM.find().context("Chromium is missing")?);
    let mut node = Command::new("node");
    node.arg(work.path().join("walk.mjs")).arg(chromium).arg(page).arg(file);
    Ok(serde_json::from_str(&setup::output(&mut node)?)?)
}
