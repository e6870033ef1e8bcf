//! The Linux that Baton is tested against.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use baton_boot::{Image, cpio};

use crate::images::{self, KERNEL};
use crate::project::{self, Project};
use crate::qemu::Config;
use crate::setup::{self, Need, debian, step, toolchain};

/// Its name in the initrd.
pub const IMAGE: &str = "linux.bzImage";
/// What Linux needs on its command line. A mouse would be announced on top of the prompt.
pub const CMDLINE: &str = "console=ttyS0 kho=on liveupdate=on panic=-1 i8042.noaux";
const VERSION: &str = "7.3";
const CONFIG: &str = include_str!("../../linux/peer.config");

const fn tool(name: &'static [&'static str; 1]) -> Need {
    Need { provides: name, packages: [name[0]; 3] }
}

const BUILD_TOOLS: [Need; 9] = [
    tool(&["make"]),
    tool(&["gcc"]),
    tool(&["bc"]),
    tool(&["flex"]),
    tool(&["bison"]),
    tool(&["lz4"]),
    Need { provides: &["xz"], packages: ["xz-utils", "xz", "xz"] },
    Need {
        provides: &["/usr/include/gelf.h"],
        packages: ["libelf-dev", "elfutils-libelf-devel", "libelf"],
    },
    Need {
        provides: &["/usr/include/openssl/ssl.h"],
        packages: ["libssl-dev", "openssl-devel", "openssl"],
    },
];

#[derive(clap::Args, Default)]
#[group(id = "linux_choice", multiple = false)]
pub struct Choice {
    /// Use this Linux bzImage, which has KHO on
    #[arg(long, value_name = "FILE")]
    pub linux_image: Option<PathBuf>,
    /// Build Linux from this source tree, which is left as it is
    #[arg(long, value_name = "DIR")]
    pub linux_src: Option<PathBuf>,
}

impl Choice {
    pub fn is_given(&self) -> bool {
        self.linux_image.is_some() || self.linux_src.is_some()
    }

    pub fn origin(&self) -> Origin {
        match (&self.linux_image, &self.linux_src) {
            (Some(image), _) => Origin::Image(image.clone()),
            (_, Some(source)) => Origin::Source(source.clone()),
            _ => Origin::Debian(VERSION.into()),
        }
    }

    /// The path of the bzImage, built if need be.
    pub fn image(&self, project: &Project) -> Result<PathBuf> {
        self.origin().image(project)
    }
}

/// Where a Linux comes from.
pub enum Origin {
    Image(PathBuf),
    Source(PathBuf),
    /// The source of this release in Debian's archive.
    Debian(String),
}

fn is_release(text: &str) -> bool {
    text.split_once('.')
        .is_some_and(|(major, minor)| [major, minor].iter().all(|it| it.parse::<u8>().is_ok()))
}

impl Origin {
    /// A file, a folder, or a release such as 7.2.
    pub fn guess(text: &str) -> Result<Self> {
        Ok(match Path::new(text) {
            path if path.is_dir() => Self::Source(path.into()),
            path if path.exists() => Self::Image(path.into()),
            _ if is_release(text) => Self::Debian(text.into()),
            _ => bail!("{text} is no file, no folder, and no release such as {VERSION}"),
        })
    }

    /// The path of the bzImage, built if need be.
    pub fn image(&self, project: &Project) -> Result<PathBuf> {
        toolchain::ensure_x86_64_host("Linux and its init program")?;
        let path = match self {
            Self::Image(image) => std::path::absolute(image)?,
            Self::Source(source) => {
                let source = source
                    .canonicalize()
                    .with_context(|| format!("cannot find {}", source.display()))?;
                let id = crc32fast::hash(source.as_os_str().as_encoded_bytes());
                build(project, &source, &project::cache()?.join(format!("linux-build-{id:08x}")))?
            }
            Self::Debian(release) => {
                ensure!(is_release(release), "{release} is no release such as {VERSION}");
                let name = format!("linux-{release}-{:08x}", crc32fast::hash(CONFIG.as_bytes()));
                let built = project::cached(&name, |dir| build_from_debian(project, release, dir));
                built.context("cannot build Linux; --linux-image FILE and --linux-src DIR take one of your own")?.join("bzImage")
            }
        };
        let image = Image::parse(&&project::read(&path)?[..])
            .with_context(|| format!("cannot use {}", path.display()))?;
        ensure!(image.is_linux(), "{} is not Linux", path.display());
        Ok(path)
    }
}

/// Unpacks Debian's source of `release` into `dir`: the `parts` that match these patterns, or else all.
pub fn unpack_source(release: &str, parts: &[&str], dir: &Path) -> Result<()> {
    let (work, package) = (tempfile::tempdir_in(dir)?, format!("linux-source-{release}"));
    debian::unpack(&package, release, work.path())?;
    let mut tar = Command::new("tar");
    tar.arg("-xf").arg(work.path().join(format!("usr/src/{package}.tar.xz")));
    tar.args(["--strip-components=1", "--wildcards"]).current_dir(dir);
    tar.args(parts.iter().map(|part| format!("{package}/{part}")));
    step("Unpacking Linux", tar)
}

fn build_from_debian(project: &Project, release: &str, dir: &Path) -> Result<()> {
    setup::ensure_installed(project, &BUILD_TOOLS)?;
    let [source, out] = [tempfile::tempdir_in(dir)?, tempfile::tempdir_in(dir)?];
    unpack_source(release, &[], source.path())?;
    fs::copy(build(project, source.path(), out.path())?, dir.join("bzImage"))?;
    Ok(())
}

fn build(project: &Project, source: &Path, out: &Path) -> Result<PathBuf> {
    ensure!(
        source.join("kernel/liveupdate").exists(),
        "{} is not the source of a Linux that has KHO",
        source.display()
    );
    setup::ensure_installed(project, &BUILD_TOOLS)?;
    let make = |target: &str| {
        let mut make = Command::new("make");
        make.arg("-C").arg(source).arg(format!("O={}", out.display())).arg(target);
        make.arg(format!("-j{}", std::thread::available_parallelism().map_or(1, usize::from)));
        make
    };
    if !fs::read_to_string(out.join("peer.config")).is_ok_and(|used| used == CONFIG) {
        step("Configuring Linux", make("tinyconfig"))?;
        // Of two settings of one option, the later counts.
        fs::write(out.join(".config"), fs::read_to_string(out.join(".config"))? + CONFIG)?;
        setup::output(&mut make("olddefconfig"))?;
        fs::write(out.join("peer.config"), CONFIG)?;
    }
    step("Building Linux (5 to 10 minutes on two cores, the first time)", make("bzImage"))?;
    Ok(out.join("arch/x86/boot/bzImage"))
}

/// Linux, with one initrd that serves both systems.
#[derive(Clone)]
pub struct Peer {
    pub image: Vec<u8>,
    pub initrd: Vec<u8>,
}

impl Peer {
    pub fn new(project: &Project, image: &Path) -> Result<Self> {
        images::build_standard(project)?;
        let init = project::read(&toolchain::build_static(project, "baton-linux-init")?)?;
        let (image, baton) = (project::read(image)?, project::read(&project.dist.join(KERNEL))?);
        let initrd = cpio::write([("init", &init[..]), (KERNEL, &baton), (IMAGE, &image)]);
        Ok(Self { image, initrd })
    }

    /// Makes `config` a machine on which either system can follow the other.
    pub fn equip(&self, config: &mut Config, linux_first: bool) {
        config.append = format!("{CMDLINE} {}", config.append);
        config.initrd = Some(self.initrd.clone());
        config.kernel = linux_first.then(|| self.image.clone());
    }
}
