//! A Linux under test, and what it is configured for.

use std::path::PathBuf;

use anyhow::{Context, Result};
use baton_boot::Image;

use super::rig::{MIB, Rig, Shape};
use crate::linux::{Origin, Peer};
use crate::project::Project;
use crate::shell::word_after;

pub const KHO: &str = "CONFIG_KEXEC_HANDOVER";
pub const KEXEC: &str = "CONFIG_KEXEC_FILE";
pub const SELF_TEST: &str = "CONFIG_TEST_KEXEC_HANDOVER";
pub const MEMFDS: &str = "CONFIG_LIVEUPDATE_MEMFD";
pub const HUGE_PAGES: &str = "CONFIG_TRANSPARENT_HUGEPAGE";
pub const NUMA: &str = "CONFIG_NUMA";
pub const SMP: &str = "CONFIG_SMP";
pub const VIEWS: &str = "CONFIG_KEXEC_HANDOVER_DEBUGFS";

pub struct Subject {
    pub origin: Origin,
    pub peer: Peer,
    pub release: String,
    /// The memory that its image takes.
    pub footprint: u64,
    /// Those of the options above that it has.
    options: Vec<String>,
}

impl Subject {
    /// Builds it if need be, and boots it once to ask what it has.
    pub fn new(project: &Project, origin: Origin, log: PathBuf) -> Result<Self> {
        let peer = Peer::new(project, &origin.image(project)?)?;
        let footprint = Image::parse(&&peer.image[..])?.footprint();
        let mut subject = Self { origin, peer, release: String::new(), footprint, options: vec![] };
        let rig = Rig { project, linux: &subject, other: &subject, log };
        let shape = Shape { cpus: 2, ..Shape::SMALL };
        let mut machine = rig.boot_linux(&subject, shape, "", &[]).with_context(|| {
            format!("Linux does not get to its init; its console is in {}", rig.log.display())
        })?;
        subject.release = word_after(&machine.run("uname")?, "Linux ")?.into();
        subject.options = machine.run("options")?.lines().map(String::from).collect();
        Ok(subject)
    }

    /// The MiB that it takes to load it: twice its image, and the initrd.
    pub fn load_size(&self) -> u64 {
        (2 * self.footprint + self.peer.initrd.len() as u64) / MIB
    }

    pub fn has(&self, option: &str) -> bool {
        self.options.iter().any(|known| known == option)
    }

    /// Names the first of `options` that it lacks. Every case needs KHO itself.
    pub fn lacks(&self, options: &[&str]) -> Option<String> {
        let missing = [KHO].iter().chain(options).find(|option| !self.has(option))?;
        Some(format!("Linux {} lacks {missing}", self.release))
    }
}
