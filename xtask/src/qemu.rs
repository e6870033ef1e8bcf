//! The shape of a machine, and QEMU's command line for it.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use baton_mem::{Size, SizeError};

use crate::grub;
pub use crate::images::Boot;
use crate::images::{self, INITRD, KERNEL};
use crate::instance::{GDB_SOCKET, LINK_SOCKET, QMP_SOCKET, RAM_FILE};
use crate::project::{self, Project};
use crate::setup::{self, OVMF, QEMU};

const DEFAULT_MEMORY: u64 = 1 << 30;
const MIN_MEMORY: u64 = 32 << 20;

#[derive(Clone, Debug, clap::Parser)]
#[command(no_binary_name = true)]
pub struct Config {
    /// RAM, such as 512M or 8G; a bare number is MiB [default: 1G]
    #[arg(long, short, value_name = "SIZE", value_parser = parse_memory, conflicts_with = "numa")]
    pub memory: Option<u64>,
    /// NUMA nodes with this much RAM each, such as 512M,0,512M
    #[arg(long, value_name = "SIZES", value_parser = parse_memory, value_delimiter = ',')]
    pub numa: Vec<u64>,
    /// CPUs; each node gets at least one
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    pub cpus: u8,
    /// The kernel's command line
    #[arg(long, value_name = "ARGS", default_value = "", allow_hyphen_values = true)]
    pub append: String,
    /// QEMU's accelerator, such as kvm
    #[arg(long, value_name = "NAME", default_value = "tcg")]
    pub accel: String,
    /// How to start the first kernel
    #[arg(long, value_enum, default_value_t = Boot::Direct)]
    pub boot: Boot,
    /// More arguments for QEMU
    #[arg(last = true, value_name = "QEMU ARGS")]
    pub qemu_args: Vec<OsString>,
    /// In place of the shipped kernel.
    #[arg(skip)]
    pub kernel: Option<Vec<u8>>,
    /// In place of the standard initrd.
    #[arg(skip)]
    pub initrd: Option<Vec<u8>>,
    /// Keep RAM in a file, so that the host can change it.
    #[arg(skip)]
    pub ram_file: bool,
    #[arg(skip)]
    pub gdb: bool,
}

fn parse_memory(text: &str) -> Result<u64> {
    let Size(number) = text.parse()?;
    let is_bare = text.bytes().all(|byte| byte.is_ascii_digit());
    let bytes =
        if is_bare { number.checked_mul(1 << 20).ok_or(SizeError::TooLarge)? } else { number };
    ensure!(bytes.is_multiple_of(1 << 20), "the size has to be a whole number of MiB");
    Ok(bytes)
}

/// A path as the value of a QEMU option, where a comma is written twice.
fn quoted(path: &Path) -> String {
    path.display().to_string().replace(',', ",,")
}

impl Config {
    /// A machine from the same flags that `run` takes.
    pub fn from_flags(flags: &str) -> Result<Self> {
        Ok(<Self as clap::Parser>::try_parse_from(baton_console::split_words(flags)?)?)
    }

    pub fn ram(&self) -> u64 {
        if self.numa.is_empty() {
            self.memory.unwrap_or(DEFAULT_MEMORY)
        } else {
            self.numa.iter().sum()
        }
    }

    /// The name and the size of each node's file, if RAM is kept in files.
    pub fn ram_files(&self) -> Vec<(String, u64)> {
        if self.numa.is_empty() {
            return vec![(RAM_FILE.into(), self.ram())];
        }
        self.numa
            .iter()
            .enumerate()
            .map(|(node, size)| (format!("{RAM_FILE}-{node}"), *size))
            .collect()
    }

    /// Writes what QEMU needs into `instance`, and returns its command.
    pub fn command(&self, project: &Project, instance: &Path) -> Result<Command> {
        ensure!(self.ram() >= MIN_MEMORY, "a machine needs at least {} of RAM", Size(MIN_MEMORY));
        setup::ensure_installed(project, &[QEMU])?;
        let mut qemu = Command::new(QEMU.provides[0]);
        let mut add = |option: &str, value: &str| _ = qemu.args([option, value]);
        let socket = |name: &str| {
            format!("socket,id={name},path={},server=on,wait=off", quoted(&instance.join(name)))
        };
        let cpus = self.numa.len().max(self.cpus.into());

        add("-accel", &self.accel);
        add("-m", &format!("{}M", self.ram() >> 20));
        add("-smp", &format!("{cpus},sockets={cpus}"));
        add("-display", "none");
        add("-serial", "stdio");
        add("-device", "isa-debug-exit,iobase=0xf4,iosize=1");
        add("-chardev", &socket(LINK_SOCKET));
        add("-device", "virtio-serial-pci,max_ports=1,vectors=0,ioeventfd=off");
        add("-device", &format!("virtconsole,chardev={LINK_SOCKET}"));
        add("-chardev", &socket(QMP_SOCKET));
        add("-qmp", &format!("chardev:{QMP_SOCKET}"));
        if self.gdb {
            add("-chardev", &socket(GDB_SOCKET));
            add("-gdb", &format!("chardev:{GDB_SOCKET}"));
        }
        let backend = |id: &str, (name, size): &(String, u64)| match self.ram_file {
            true => format!(
                "memory-backend-file,id={id},size={size},share=on,mem-path={}",
                quoted(&instance.join(name))
            ),
            false => format!("memory-backend-ram,id={id},size={size}"),
        };
        let files = self.ram_files();
        if self.ram_file && self.numa.is_empty() {
            add("-object", &backend("ram", &files[0]));
            add("-machine", "memory-backend=ram");
        }
        for (node, size) in self.numa.iter().enumerate() {
            let mut description = format!("node,nodeid={node}");
            description
                .extend((node..cpus).step_by(self.numa.len()).map(|cpu| format!(",cpus={cpu}")));
            if *size > 0 {
                add("-object", &backend(&format!("node{node}"), &files[node]));
                description += &format!(",memdev=node{node}");
            }
            add("-numa", &description);
        }
        self.add_boot_media(project, instance, &mut qemu)?;
        qemu.args(["-nodefaults", "-no-reboot"]).args(&self.qemu_args);
        Ok(qemu)
    }

    fn add_boot_media(&self, project: &Project, instance: &Path, qemu: &mut Command) -> Result<()> {
        let given_or = |given: &Option<Vec<u8>>, name: &str| {
            given.clone().map_or_else(|| project::read(&project.dist.join(name)), Ok)
        };
        let (kernel, initrd) = (given_or(&self.kernel, KERNEL)?, given_or(&self.initrd, INITRD)?);
        if self.boot == Boot::Direct {
            for (option, name, bytes) in [("-kernel", KERNEL, kernel), ("-initrd", INITRD, initrd)]
            {
                if !bytes.is_empty() {
                    fs::write(instance.join(name), bytes)?;
                    qemu.arg(option).arg(instance.join(name));
                }
            }
            // Without a kernel, the other arguments name a disk.
            if instance.join(KERNEL).exists() {
                qemu.args(["-append", &self.append]);
            }
            return Ok(());
        }
        let disk = instance.join(self.boot.disk_name());
        match self.boot {
            Boot::Grub | Boot::GrubUefi => {
                grub::make_iso(project, &kernel, &initrd, &self.append, &disk)?
            }
            _ => images::make_disk(project, self.boot, &kernel, &initrd, &self.append, &disk)?,
        }
        qemu.args(disk_arguments(project, self.boot, &disk)?);
        Ok(())
    }
}

/// What QEMU needs to start from `disk`.
pub fn disk_arguments(project: &Project, boot: Boot, disk: &Path) -> Result<Vec<OsString>> {
    let drive = |options: &str, file: &Path| format!("{options},file={}", quoted(file)).into();
    // The bootloader insists on a frame buffer.
    let mut arguments =
        vec!["-vga".into(), "std".into(), "-drive".into(), drive("format=raw", disk)];
    if matches!(boot, Boot::Uefi | Boot::GrubUefi) {
        setup::ensure_installed(project, &[OVMF])?;
        let firmware = OVMF.find().context("OVMF is missing")?;
        arguments.extend(["-drive".into(), drive("if=pflash,format=raw,readonly=on", &firmware)]);
    }
    Ok(arguments)
}
