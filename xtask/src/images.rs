//! Building kernels, initrds and disks.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use baton_boot::{Image, Manifest, cpio};
use object::{Object, ObjectSection, ObjectSegment};

use crate::project::{self, Project};
use crate::setup::toolchain::{self, BARE_METAL, BARE_METAL_FOLDER};
use crate::setup::{self, step};

pub const KERNEL: &str = "baton.bzImage";
/// The second build that the tour switches to.
pub const TEAL: &str = "teal.bzImage";
/// A build that crashes while it starts. It is not in the initrd.
pub const BROKEN: &str = "broken.bzImage";
/// A build that starts, and then answers wrongly or hangs. It is not in the initrd.
pub const FLAWED: &str = "flawed.bzImage";
/// The kernel without additions. It is not in the initrd.
pub const CORE: &str = "core.bzImage";
pub const INITRD: &str = "initrd.cpio";
/// How far the 64-bit entry point lies from the address at which a kernel is loaded.
pub const ENTRY_OFFSET: u64 = 0x200;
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

/// A Cargo profile for the kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Profile {
    /// Small and fast, as it is shipped.
    Kernel,
    /// Quick to build again after a change.
    Edit,
}

impl Profile {
    fn name(self) -> &'static str {
        match self {
            Self::Kernel => "kernel",
            Self::Edit => "edit",
        }
    }
}

/// The verb `build`.
pub fn build(project: &Project, all: bool) -> Result<()> {
    project.root()?;
    build_standard(project)?;
    build_core(project)?;
    if all {
        let kernel = project::read(&project.dist.join(KERNEL))?;
        let initrd = project::read(&project.dist.join(INITRD))?;
        for boot in [Boot::Bios, Boot::Uefi] {
            make_disk(project, boot, &kernel, &initrd, "", &project.dist.join(boot.disk_name()))?;
        }
    }
    eprintln!("The images are in {}", project.dist.display());
    Ok(())
}

/// Brings the three kernels, and the initrd that holds two of them and the programs, up to date.
pub fn build_standard(project: &Project) -> Result<()> {
    if !project.has_source() {
        return Ok(());
    }
    let what = ["--package", "baton-kernel", "--package", "baton-examples", "--bins"];
    let names = ["amber", "broken", "calls", "count", "holds", "maps", "pause", "waits"];
    let [amber, broken, programs @ ..] = compile(project, Profile::Kernel, &what, names)?;
    install(project, &broken, "broken")?;
    let teal = install(project, &renamed(&amber, "teal")?, "teal")?;
    let amber = install(project, &amber, "baton")?;
    let programs = names[2..].iter().copied().zip(programs.iter().map(Vec::as_slice));
    let files = [(KERNEL, &amber[..]), (TEAL, &teal)].into_iter().chain(programs);
    project::write(&project.dist.join(INITRD), &cpio::write(files))
}

/// Brings the kernel without additions up to date, and returns it.
pub fn build_core(project: &Project) -> Result<Vec<u8>> {
    if !project.has_source() {
        return project::read(&project.dist.join(CORE));
    }
    let what = ["--package", "baton-kernel", "--bin", "amber"];
    let [elf] = compile(&project.core(), Profile::Kernel, &what, ["amber"])?;
    install(project, &renamed(&elf, "core")?, "core")
}

/// Brings the build [`FLAWED`] up to date, and returns it.
pub fn build_flawed(project: &Project) -> Result<Vec<u8>> {
    if !project.has_source() {
        return project::read(&project.dist.join(FLAWED));
    }
    build_example(project, "flawed")
}

/// Builds the shipped kernel alone.
pub fn build_kernel(project: &Project) -> Result<Vec<u8>> {
    build_image(project, None, Profile::Kernel)
}

/// The same with any profile, or else one of the examples.
pub fn build_image(project: &Project, example: Option<&str>, profile: Profile) -> Result<Vec<u8>> {
    let (target, path) = match example {
        Some(name) => (["--example", name], format!("examples/{name}")),
        None => (["--bin", "amber"], "amber".to_owned()),
    };
    let what = [["--package", "baton-kernel"], target].concat();
    let [elf] = compile(project, profile, &what, [&path])?;
    match profile {
        Profile::Kernel => install(project, &elf, example.unwrap_or("baton")),
        Profile::Edit => install(project, &elf, "edit"),
    }
}

/// Builds one of the kernel's examples as `NAME.bzImage`.
pub fn build_example(project: &Project, name: &str) -> Result<Vec<u8>> {
    build_image(project, Some(name), Profile::Kernel)
}

/// Builds all the examples in one go, which keeps more CPUs busy than one by one.
pub fn build_examples(project: &Project) -> Result<()> {
    compile(project, Profile::Kernel, &["--package", "baton-kernel", "--examples"], []).map(drop)
}

/// The standard initrd with more files after it.
pub fn initrd_with(project: &Project, files: &[(&str, &[u8])]) -> Result<Vec<u8>> {
    Ok([project::read(&project.dist.join(INITRD))?, cpio::write(files.iter().copied())].concat())
}

/// Pipes `bytes` through `command`, such as `zstd -19`.
pub fn compress(command: &str, bytes: &[u8]) -> Result<Vec<u8>> {
    let mut input = tempfile::tempfile()?;
    input.write_all(bytes)?;
    input.rewind()?;
    let mut words = command.split(' ');
    let output = Command::new(words.next().unwrap_or("")).args(words).stdin(input).output();
    let output = output.with_context(|| format!("cannot run {command}"))?;
    ensure!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

/// Has Cargo build `what`, and returns the ELF files of the `programs`.
pub fn compile<const N: usize>(
    project: &Project,
    profile: Profile,
    what: &[&str],
    programs: [&str; N],
) -> Result<[Vec<u8>; N]> {
    let mut cargo = toolchain::bare_metal_cargo(project, "build")?;
    cargo.args(["--profile", profile.name()]).args(what);
    if project.is_core {
        cargo.arg("--no-default-features");
        // An example is an extension, which may use all of the crates.
        if !what.iter().any(|word| word.starts_with("--example")) {
            cargo.args(["--features", "baton-kernel/core-only"]);
        }
    }
    let _lock = lock_programs(project)?;
    setup::run(&mut cargo).context("the build failed")?;
    let mut files = [const { Vec::new() }; N];
    for (file, program) in files.iter_mut().zip(programs) {
        *file = project::read(&built(project, profile, program)?)?;
    }
    Ok(files)
}

/// Cargo puts each variant of a program at the same path. This keeps others from building one until
/// the lock is dropped.
pub fn lock_programs(project: &Project) -> Result<File> {
    let folder = project.root()?.join(BARE_METAL_FOLDER);
    fs::create_dir_all(&folder)?;
    let lock = File::create(folder.join("programs.lock"))?;
    lock.lock()?;
    Ok(lock)
}

/// Where Cargo puts a program.
pub fn built(project: &Project, profile: Profile, program: &str) -> Result<PathBuf> {
    Ok(project.root()?.join(BARE_METAL_FOLDER).join(BARE_METAL).join(profile.name()).join(program))
}

/// The same kernel as `baton-VERSION-FLAVOUR`. Linking it again would only take longer.
fn renamed(elf: &[u8], flavour: &str) -> Result<Vec<u8>> {
    let parsed = object::File::parse(elf)?;
    let code = parsed.section_by_name(".text").and_then(|section| section.file_range());
    let (payload, _) = code.context("the kernel has no code")?;
    let release = format!("baton-{}-{flavour}", env!("CARGO_PKG_VERSION"));
    let mut elf = elf.to_vec();
    Manifest::new(&release, &[baton_kho::abi::VERSION], &[baton_store::format::VERSION])
        .write_to_payload(&mut elf[payload as usize..]);
    Ok(elf)
}

/// Writes a linked kernel to the folder of images, with its symbols, and returns the bzImage.
fn install(project: &Project, elf: &[u8], name: &str) -> Result<Vec<u8>> {
    let image = to_bzimage(elf)?;
    project::write(&project.dist.join(format!("{name}.bzImage")), &image)?;
    project::write(&project.dist.join(format!("{name}.elf")), elf)?;
    project::write(&symbols_path(&project.dist, build_id(&image)?), elf)?;
    Ok(image)
}

/// Symbols are kept by build id too, because a machine may run any earlier build.
pub fn symbols_path(dist: &Path, build_id: u32) -> PathBuf {
    dist.join(format!("symbols/{build_id:08x}.elf"))
}

pub fn build_id(image: &[u8]) -> Result<u32> {
    Ok(Image::parse(&image)?.manifest().context("it is not a Baton kernel")?.build_id())
}

pub fn to_bzimage(elf: &[u8]) -> Result<Vec<u8>> {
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

/// `cargo VERB` for the disk maker.
pub fn disk_maker_cargo(project: &Project, verb: &str) -> Result<Command> {
    let mut cargo = bootloader_cargo(project, verb)?;
    cargo.args(["--locked", "--manifest-path", "boot/disks/Cargo.toml"]);
    Ok(cargo)
}

/// `cargo VERB` for a user of `bootloader`, which builds its own stages with unstable features.
pub fn bootloader_cargo(project: &Project, verb: &str) -> Result<Command> {
    let mut cargo = toolchain::private_cargo(project)?;
    cargo.args([verb, "--target-dir"]).arg(project::cache()?.join("disks"));
    cargo.env("RUSTC_BOOTSTRAP", "1");
    // Nobody debugs those stages, and their debug information takes a good part of the time.
    for profile in ["RELEASE", "STAGE_3", "STAGE_4"] {
        cargo.env(format!("CARGO_PROFILE_{profile}_DEBUG"), "false");
    }
    Ok(cargo)
}

/// Builds the firmware stage and the disk maker, and returns their paths.
pub fn build_disk_tools(project: &Project) -> Result<[PathBuf; 2]> {
    Ok([build_stage(project)?, build_disk_maker(project)?])
}

fn build_stage(project: &Project) -> Result<PathBuf> {
    if !project.has_source() {
        return Ok(project.dist.join("stage"));
    }
    compile(project, Profile::Kernel, &["--package", "baton-stage"], [])?;
    built(project, Profile::Kernel, "baton-stage")
}

fn build_disk_maker(project: &Project) -> Result<PathBuf> {
    if !project.has_source() {
        return Ok(project.dist.join("disks"));
    }
    let maker = project::cache()?.join("disks/debug/baton-disks");
    let mut cargo = disk_maker_cargo(project, "build")?;
    if maker.exists() {
        setup::output(&mut cargo)?;
    } else {
        step("Building the BIOS and UEFI bootloader (once, a few minutes)", cargo)?;
    }
    Ok(maker)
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
    let has_kernel = cpio::Archive(initrd).find(KERNEL) == Ok(kernel);
    let files = [(DISK_CMDLINE, cmdline.as_bytes())]
        .into_iter()
        .chain((!has_kernel).then_some((KERNEL, kernel)));
    let mut ramdisk = initrd.to_vec();
    ramdisk.resize(initrd.len().next_multiple_of(4), 0);
    ramdisk.extend(cpio::write(files));
    make_bootloader_disk(project, boot, &build_stage(project)?, &ramdisk, disk)
}

/// Writes a disk from which the `bootloader` crate starts `elf`.
pub fn make_bootloader_disk(
    project: &Project,
    boot: Boot,
    elf: &Path,
    ramdisk: &[u8],
    disk: &Path,
) -> Result<()> {
    let (maker, file) = (build_disk_maker(project)?, tempfile::NamedTempFile::new()?);
    fs::write(&file, ramdisk)?;
    let kind = if boot == Boot::Uefi { "uefi" } else { "bios" };
    setup::output(Command::new(maker).arg(kind).args([elf, file.path(), disk])).map(drop)
}
