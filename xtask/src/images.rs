//! Building kernels, initrds and disks.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use baton_boot::{Image, cpio};
use object::{Object, ObjectSection, ObjectSegment};

use crate::project::{self, Project};
use crate::setup::toolchain::{self, BARE_METAL};
use crate::setup::{self, step};

pub const KERNEL: &str = "baton.bzImage";
/// The second build that the tour switches to.
pub const TEAL: &str = "teal.bzImage";
/// A build that crashes while it starts. It is not in the initrd.
pub const BROKEN: &str = "broken.bzImage";
pub const INITRD: &str = "initrd.cpio";
/// The programs in the initrd.
const PROGRAMS: [&str; 2] = ["count", "pause"];
/// The file in a disk's initrd that holds the command line.
const DISK_CMDLINE: &str = "boot/cmdline";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Boot {
    /// QEMU's -kernel
    Direct,
    /// A disk, through the BIOS
    Bios,
    /// A disk, through UEFI
    Uefi,
    /// GRUB's image as a disk, through the BIOS
    Grub,
    /// The same, through UEFI
    GrubUefi,
}

impl Boot {
    pub fn disk_name(self) -> &'static str {
        match self {
            Self::Direct | Self::Bios => "bios.img",
            Self::Uefi => "uefi.img",
            Self::Grub | Self::GrubUefi => "baton.iso",
        }
    }
}

/// The verb `build`.
pub fn build(project: &Project, all: bool) -> Result<()> {
    project.root()?;
    build_standard(project)?;
    for boot in [Boot::Bios, Boot::Uefi].into_iter().filter(|_| all) {
        let (kernel, initrd) = (
            project::read(&project.dist.join(KERNEL))?,
            project::read(&project.dist.join(INITRD))?,
        );
        make_disk(project, boot, &kernel, &initrd, "", &project.dist.join(boot.disk_name()))?;
    }
    eprintln!("The images are in {}", project.dist.display());
    Ok(())
}

/// Brings the three kernels, and the initrd that holds two of them and the programs, up to date.
pub fn build_standard(project: &Project) -> Result<()> {
    if !project.has_source() {
        return Ok(());
    }
    compile(project, &["--package", "baton-kernel", "--package", "baton-examples", "--bins"])?;
    let [count, pause] = PROGRAMS.map(|name| project::read(&built(project, name)?));
    install(project, "broken", "broken")?;
    let [amber, teal] = [("amber", "baton"), ("teal", "teal")]
        .map(|(program, name)| install(project, program, name));
    project::write(
        &project.dist.join(INITRD),
        &cpio::write([
            (KERNEL, &amber?[..]),
            (TEAL, &teal?[..]),
            (PROGRAMS[0], &count?),
            (PROGRAMS[1], &pause?),
        ]),
    )
}

/// Builds the shipped kernel alone.
pub fn build_kernel(project: &Project) -> Result<Vec<u8>> {
    compile(project, &["--package", "baton-kernel", "--bin", "amber"])?;
    install(project, "amber", "baton")
}

/// Builds one of the kernel's examples as `NAME.bzImage`.
pub fn build_example(project: &Project, name: &str) -> Result<Vec<u8>> {
    compile(project, &["--package", "baton-kernel", "--example", name])?;
    install(project, &format!("examples/{name}"), name)
}

/// The standard initrd with more files after it.
pub fn initrd_with(project: &Project, files: &[(&str, &[u8])]) -> Result<Vec<u8>> {
    Ok([project::read(&project.dist.join(INITRD))?, cpio::write(files.iter().copied())].concat())
}

fn compile(project: &Project, what: &[&str]) -> Result<()> {
    setup::run(
        toolchain::bare_metal_cargo(project, "build")?.args(["--profile", "kernel"]).args(what),
    )
    .context("the build failed")
}

fn built(project: &Project, program: &str) -> Result<PathBuf> {
    Ok(project.root()?.join("target/bare").join(BARE_METAL).join("kernel").join(program))
}

/// Writes a linked kernel to the folder of images, with its symbols, and returns the bzImage.
fn install(project: &Project, program: &str, name: &str) -> Result<Vec<u8>> {
    let elf = project::read(&built(project, program)?)?;
    let image = to_bzimage(&elf)?;
    project::write(&project.dist.join(format!("{name}.bzImage")), &image)?;
    project::write(&project.dist.join(format!("{name}.elf")), &elf)?;
    project::write(&symbols_path(&project.dist, build_id(&image)?), &elf)?;
    Ok(image)
}

/// Symbols are kept by build id too, because a machine may run any earlier build.
pub fn symbols_path(dist: &Path, build_id: u32) -> PathBuf {
    dist.join(format!("symbols/{build_id:08x}.elf"))
}

pub fn build_id(image: &[u8]) -> Result<u32> {
    Ok(Image::parse(&image)?.manifest().context("it is not a Baton kernel")?.build_id())
}

fn to_bzimage(elf: &[u8]) -> Result<Vec<u8>> {
    let elf = object::File::parse(elf)?;
    let (mut payload, mut init_size) = (Vec::new(), 0);
    for segment in elf.segments() {
        if !segment.data()?.is_empty() {
            ensure!(
                segment.address() as usize >= payload.len(),
                "the kernel's segments are out of order"
            );
            payload.resize(segment.address() as usize, 0);
            payload.extend(segment.data()?);
        }
        init_size = init_size.max(segment.address() + segment.size());
    }
    let setup = elf.section_by_name(".setup").context("the kernel has no setup code")?;
    Ok(baton_boot::pack(setup.data()?, &payload, init_size.try_into()?)?)
}

/// `cargo VERB` for the disk maker. `bootloader` builds its own stages with unstable features.
pub fn disk_maker_cargo(project: &Project, verb: &str) -> Result<Command> {
    let mut cargo = toolchain::private_cargo(project)?;
    cargo
        .args([verb, "--locked", "--manifest-path", "boot/disks/Cargo.toml", "--target-dir"])
        .arg(project::cache()?.join("disks"));
    cargo.env("RUSTC_BOOTSTRAP", "1");
    Ok(cargo)
}

/// Builds the firmware stage and the disk maker, and returns their paths.
pub fn build_disk_tools(project: &Project) -> Result<[PathBuf; 2]> {
    if !project.has_source() {
        return Ok(["stage", "disks"].map(|name| project.dist.join(name)));
    }
    compile(project, &["--package", "baton-stage"])?;
    let maker = project::cache()?.join("disks/debug/baton-disks");
    let mut cargo = disk_maker_cargo(project, "build")?;
    if maker.exists() {
        setup::output(&mut cargo)?;
    } else {
        step("Building the BIOS and UEFI bootloader (once, a few minutes)", cargo)?;
    }
    Ok([built(project, "baton-stage")?, maker])
}

/// Writes a disk that boots `kernel` with `initrd` and `cmdline`.
pub fn make_disk(
    project: &Project,
    boot: Boot,
    kernel: &[u8],
    initrd: &[u8],
    cmdline: &str,
    disk: &Path,
) -> Result<()> {
    let [stage, maker] = build_disk_tools(project)?;
    let has_kernel = cpio::Archive(initrd).find(KERNEL) == Ok(kernel);
    let files = [(DISK_CMDLINE, cmdline.as_bytes())]
        .into_iter()
        .chain((!has_kernel).then_some((KERNEL, kernel)));
    let ramdisk = tempfile::NamedTempFile::new()?;
    let mut bytes = initrd.to_vec();
    bytes.resize(initrd.len().next_multiple_of(4), 0);
    std::fs::write(&ramdisk, [bytes, cpio::write(files)].concat())?;
    let kind = if boot == Boot::Uefi { "uefi" } else { "bios" };
    setup::output(Command::new(maker).arg(kind).args([&stage, ramdisk.path(), disk])).map(drop)
}
