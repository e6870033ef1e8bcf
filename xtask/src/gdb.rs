//! Setting gdb up for a machine.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::instance::GDB_SOCKET;
use crate::project::Project;

const FOLLOW: &str = include_str!("gdb.py");

/// Writes the script that attaches gdb to the machine of `instance`.
pub fn write_script(project: &Project, instance: &Path) -> Result<PathBuf> {
    let script = instance.join("gdb.py");
    let literal = |path: &Path| serde_json::to_string(&path.to_string_lossy());
    let settings = format!(
        "IMAGES = {}\nSOCKET = {}\n",
        literal(&project.dist)?,
        literal(&instance.join(GDB_SOCKET))?
    );
    fs::write(&script, settings + FOLLOW)?;
    Ok(script)
}

pub fn announce(project: &Project, instance: &Path) -> Result<()> {
    eprintln!(
        "To debug, run this in another terminal:\n    gdb -x {}",
        write_script(project, instance)?.display()
    );
    Ok(())
}
