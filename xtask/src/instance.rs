//! Each machine's folder, which holds its sockets and which only the user can enter.

use std::collections::BTreeSet;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, fs, process};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, geteuid, test_kill_process};
use tempfile::TempDir;

use crate::project::Project;

pub const LINK_SOCKET: &str = "link";
pub const QMP_SOCKET: &str = "qmp";
pub const GDB_SOCKET: &str = "gdb";
pub const RAM_FILE: &str = "ram";
/// Only `run` writes this file. It names the project's folder of images.
const ADVERTISEMENT: &str = "project";
const EXAMPLE: &str = "example";

fn runtime_dir() -> PathBuf {
    let runtime = env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|dir| dir.is_dir());
    runtime.unwrap_or_else(env::temp_dir)
}

/// The folder in `parent` that holds the user's instances.
fn base(parent: &Path) -> Result<PathBuf> {
    let user = geteuid().as_raw();
    let base = parent.join(format!("baton-{user}"));
    let _ = fs::DirBuilder::new().mode(0o700).create(&base);
    let found =
        fs::symlink_metadata(&base).with_context(|| format!("cannot create {}", base.display()))?;
    ensure!(
        found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0,
        "{} is not a folder that only you can enter",
        base.display()
    );
    Ok(base)
}

/// Every instance with the process that owns it. Those of dead processes are removed.
fn all() -> Result<Vec<(u32, PathBuf)>> {
    let mut instances = Vec::new();
    let mut entries = Vec::new();
    for parent in BTreeSet::from([runtime_dir(), env::temp_dir()]) {
        entries.extend(fs::read_dir(base(&parent)?)?.flatten());
    }
    for entry in entries {
        let owner = entry
            .file_name()
            .to_str()
            .and_then(|name| name.split_once('-')?.0.parse().ok())
            .and_then(Pid::from_raw);
        match owner {
            Some(pid) if test_kill_process(pid).is_ok() => {
                instances.push((pid.as_raw_nonzero().get() as u32, entry.path()))
            }
            Some(_) => drop(fs::remove_dir_all(entry.path())),
            None => {}
        }
    }
    Ok(instances)
}

pub fn create() -> Result<TempDir> {
    create_in(&runtime_dir())
}

/// One with room for a machine's RAM, for which the runtime folder is often too small.
pub fn create_large() -> Result<TempDir> {
    create_in(&env::temp_dir())
}

fn create_in(parent: &Path) -> Result<TempDir> {
    all()?;
    Ok(tempfile::Builder::new().prefix(&format!("{}-", process::id())).tempdir_in(base(parent)?)?)
}

/// Removes this process's instances, when it is about to end without unwinding.
pub fn remove_own() {
    for (_, dir) in
        all().unwrap_or_default().into_iter().filter(|(owner, _)| *owner == process::id())
    {
        let _ = fs::remove_dir_all(dir);
    }
}

/// The example that the machine of `instance` was started with, if any.
pub fn example(instance: &Path) -> Option<String> {
    fs::read_to_string(instance.join(EXAMPLE)).ok()
}

/// Lets [`Choice::find`] find an instance.
pub fn advertise(project: &Project, instance: &Path, example: Option<&str>) -> Result<()> {
    if let Some(name) = example {
        fs::write(instance.join(EXAMPLE), name)?;
    }
    Ok(fs::write(instance.join(ADVERTISEMENT), project.dist.as_os_str().as_encoded_bytes())?)
}

#[derive(clap::Args, Default)]
pub struct Choice {
    /// Which machine, if several are running: the process id of its `run`
    #[arg(long, value_name = "PID")]
    pub machine: Option<u32>,
}

impl Choice {
    /// The instance of the machine that was chosen, or else of this project's only one.
    pub fn find(&self, project: &Project) -> Result<PathBuf> {
        let mut running = all()?;
        running.retain(|(_, dir)| dir.join(ADVERTISEMENT).exists());
        let pids: Vec<u32> = running.iter().map(|(pid, _)| *pid).collect();
        let is_own = |dir: &Path| {
            fs::read(dir.join(ADVERTISEMENT))
                .is_ok_and(|folder| folder == project.dist.as_os_str().as_encoded_bytes())
        };
        running
            .retain(|(pid, dir)| self.machine.map_or_else(|| is_own(dir), |chosen| chosen == *pid));
        match (&running[..], self.machine) {
            ([(_, dir)], _) => Ok(dir.clone()),
            (_, Some(pid)) => bail!("process {pid} runs no machine"),
            _ if pids.is_empty() => {
                bail!("no machine is running: start one with `run` in another terminal")
            }
            ([], _) => bail!(
                "only other copies of Baton run a machine: choose one of {pids:?} with --machine"
            ),
            _ => bail!("several machines are running: choose one of {pids:?} with --machine"),
        }
    }
}
