//! Setting gdb up for a machine.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::project::Project;
use crate::session::GDB_SOCKET;

const FOLLOW: &str = include_str!("gdb.py");

/// Writes the script that attaches gdb to the machine of `session`.
pub fn write_script(project: &Project, session: &Path) -> Result<PathBuf> {
    let script = session.join("gdb.py");
    let literal = |path: &Path| serde_json::to_string(&path.to_string_lossy());
    let settings = format!(
        "IMAGES = {}\nSOCKET = {}\n",
        literal(&project.dist)?,
        literal(&session.join(GDB_SOCKET))?
    );
    fs::write(&script, settings + FOLLOW)?;
    Ok(script)
}

pub fn announce(project: &Project, session: &Path) -> Result<()> {
    eprintln!(
        "To debug, run this in another terminal:\n    gdb -x {}",
        write_script(project, session)?.display()
    );
    Ok(())
}
