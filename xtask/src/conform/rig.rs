//! The machines that cases run on.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use baton_boot::cpio;

use super::draft::Draft;
use super::halt::Halt;
use super::subject::{NUMA, SMP, Subject};
use crate::linux::{CMDLINE, IMAGE};
use crate::machine::Machine;
use crate::project::Project;
use crate::qemu::Config;

pub const MIB: u64 = 1 << 20;
/// The MiB of which Linux keeps the page metadata in one piece.
const SECTION: u64 = 128;
/// The MiB of low scratch that it takes for bounce buffers, with their alignment, if RAM is above 4 GiB.
const BOUNCE_BUFFERS: u64 = 140;
/// For one boot or one command.
const TIME_OUT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
pub struct Shape {
    /// The MiB of each node.
    pub nodes: &'static [u64],
    pub cpus: u8,
    pub cpu_model: &'static str,
    /// Whether a draft has the global scratch region and one on each node, beside the low region.
    pub has_node_scratch: bool,
}

impl Shape {
    pub const SMALL: Self =
        Self { nodes: &[256], cpus: 1, cpu_model: "qemu64", has_node_scratch: true };
    pub const MEDIUM: Self = Self { nodes: &[768], ..Self::SMALL };
    /// The least of which QEMU puts a part above 4 GiB.
    pub const HIGH: Self = Self { nodes: &[3584], ..Self::SMALL };
    /// The last node starts in the middle of a section of Linux's page metadata.
    pub const NODES: Self = Self { nodes: &[320, 0, 192], ..Self::SMALL };

    /// The same machine with all its scratch in the low region, for a case that puts blocks at the
    /// end of a node or of RAM. Baton would put the other regions exactly there. The low region
    /// leaves the end of its own range free, because the firmware's tables make that end unaligned.
    pub const fn with_free_edges(self) -> Self {
        Self { has_node_scratch: false, ..self }
    }

    /// The options of Linux without which the shape would mean nothing.
    pub fn options(self) -> Vec<&'static str> {
        [(NUMA, self.nodes.len() > 1), (SMP, self.cpus > 1)]
            .into_iter()
            .filter_map(|(option, is_needed)| is_needed.then_some(option))
            .collect()
    }

    fn config(self, linux: &Subject, append: &str) -> Result<Config> {
        // A Linux as large as a distribution's gets more RAM, in whole sections.
        let mut sizes = self.nodes.to_vec();
        sizes[self.nodes.len() - 1] += (linux.load_size() + SECTION / 2) / SECTION * SECTION;
        let sizes: Vec<String> = sizes.iter().map(u64::to_string).collect();
        let flag = if sizes.len() > 1 { "--numa" } else { "--memory" };
        let (sizes, Self { cpus, cpu_model, .. }) = (sizes.join(","), self);
        let mut config =
            Config::from_flags(&format!("{flag} {sizes} --cpus {cpus} -- -cpu {cpu_model}"))?;
        config.append = format!("{CMDLINE} quiet earlyprintk=serial {append}");
        Ok(config)
    }

    /// A value for `kho_scratch=` with which `linux` can start, whatever is preserved.
    fn scratch_for(self, linux: &Subject) -> String {
        let total: u64 = self.nodes.iter().sum();
        let bounce_buffers = if total >= Self::HIGH.nodes[0] { BOUNCE_BUFFERS } else { 0 };
        let low = linux.load_size() + 16 + bounce_buffers;
        let per_node = self.nodes.iter().max().unwrap_or(&0) / 64 + 12;
        // Linux's page metadata takes a 64th of RAM.
        match self.has_node_scratch {
            true => format!("{low}M,12M,{per_node}M"),
            false => format!("{}M,0,0", low + total / 64),
        }
    }
}

/// All that one case has to work with.
pub struct Rig<'a> {
    pub project: &'a Project,
    pub linux: &'a Subject,
    /// That of `--against`, or else the same.
    pub other: &'a Subject,
    /// Where the console goes.
    pub log: PathBuf,
}

impl Rig<'_> {
    /// A cold boot of `linux`, with more `files` in its initrd.
    pub fn boot_linux(
        &self,
        linux: &Subject,
        shape: Shape,
        append: &str,
        files: &[(&str, &[u8])],
    ) -> Result<Machine> {
        let initrd = [&linux.peer.initrd[..], &cpio::write(files.iter().copied())].concat();
        let kernel = Some(linux.peer.image.clone());
        self.boot(&Config { kernel, initrd: Some(initrd), ..shape.config(linux, append)? })
    }

    /// Has Baton load Linux and jump to it, and stops at its first instruction. The handover is
    /// then replaced by the draft.
    pub fn draft(&self, shape: Shape) -> Result<Draft> {
        let mut config = Config { ram_file: true, gdb: true, ..shape.config(self.linux, "")? };
        let load = format!("{IMAGE} --append \"{}\"", config.append);
        config.append = format!("kho_scratch={}", shape.scratch_for(self.linux));
        config.initrd = Some(self.linux.peer.initrd.clone());
        Draft::new(Halt::after_load(&load, self.boot(&config)?)?, &config)
    }

    fn boot(&self, config: &Config) -> Result<Machine> {
        let mut machine = Machine::start(self.project, config)?;
        machine.record_to(File::create(&self.log)?);
        machine.set_time_out(TIME_OUT);
        machine.boot_log = machine.wait_for_prompt()?;
        Ok(machine)
    }
}

/// Runs `line`, whose output has to contain `expected`.
pub fn expect(machine: &mut Machine, line: &str, expected: &str) -> Result<()> {
    let output = machine.run(line)?;
    ensure!(output.contains(expected), "`{line}` should say {expected:?}, and said:\n{output}");
    Ok(())
}

/// Fails if Linux has noticed something wrong with itself.
pub fn expect_no_complaint(machine: &mut Machine) -> Result<()> {
    let warnings = machine.run("warnings")?;
    let complaint = warnings.lines().find(|line| is_complaint(line));
    ensure!(complaint.is_none(), "Linux complains: {}", complaint.unwrap_or(""));
    Ok(())
}

/// What Linux or its decompressor says when it gives up.
pub const LAST_WORDS: [&str; 4] = ["Kernel panic", "PANIC: early", "Stopping.", "System halted"];

fn is_complaint(line: &str) -> bool {
    let words = ["WARNING:", "BUG:", "Bad page", "Oops"];
    words.iter().chain(&LAST_WORDS).any(|word| line.contains(word))
}

/// The first line in a console's `log` in which Linux notices something wrong with itself.
pub fn first_complaint(log: &Path) -> Option<String> {
    let console = fs::read(log).ok()?;
    String::from_utf8_lossy(&console).lines().find(|line| is_complaint(line)).map(String::from)
}
