//! Where the source, the images and the cache are.

use std::env;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// Empty except in a release build: see `build.rs`.
const PACKED_SOURCE: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/source.rs"));

pub struct Project {
    /// An unpacked `dist` archive has none.
    source: Option<PathBuf>,
    /// The folder of the images.
    pub dist: PathBuf,
    /// Whether system packages may be installed without asking.
    pub yes: bool,
    /// Whether its kernels are built without any addition.
    pub is_core: bool,
}

impl Project {
    /// Takes the images beside the tool, or else the checkout around the current folder, or else
    /// the source that the tool was built from.
    pub fn locate(yes: bool) -> Result<Self> {
        let images = env::current_exe()?.with_file_name("images");
        if images.join("baton.bzImage").exists() {
            return Ok(Self { source: None, dist: images, yes, is_core: false });
        }
        let here = env::current_dir()?;
        let root = match here
            .ancestors()
            .find(|dir| dir.join("kernel/kernel.ld").exists() && dir.join("crates/kho").exists())
        {
            Some(checkout) => checkout.to_owned(),
            None if PACKED_SOURCE.is_empty() => {
                Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("")
            }
            None => unpack_source()?,
        };
        Ok(Self { dist: root.join("target/dist"), source: Some(root), yes, is_core: false })
    }

    /// The same project with the core in the place of each kernel, and a folder of images of its own.
    pub fn core(&self) -> Self {
        let dist = self.dist.join("core");
        Self { source: self.source.clone(), dist, yes: self.yes, is_core: true }
    }

    pub fn has_source(&self) -> bool {
        self.source.is_some()
    }

    pub fn root(&self) -> Result<&Path> {
        self.source
            .as_deref()
            .context("this needs Baton's source, and this copy of the tool has only the images")
    }
}

fn unpack_source() -> Result<PathBuf> {
    let mut crc = crc32fast::Hasher::new();
    for (_, bytes) in PACKED_SOURCE.iter() {
        crc.update(bytes);
    }
    let root = cache()?.join(format!("source-{:08x}", crc.finalize()));
    for (name, bytes) in PACKED_SOURCE.iter() {
        write(&root.join(name), bytes)?;
    }
    Ok(root)
}

/// The folder for what is slow to make and serves every checkout.
pub fn cache() -> Result<PathBuf> {
    let base = env::var_os("XDG_CACHE_HOME").filter(|dir| !dir.is_empty()).map(PathBuf::from);
    let dir = base
        .or_else(|| Some(env::home_dir()?.join(".cache")))
        .context("neither XDG_CACHE_HOME nor HOME is set")?
        .join("baton");
    fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
    Ok(std::path::absolute(dir)?)
}

/// The folder `name` in the cache, which `make` fills unless an earlier run has finished doing so.
pub fn cached(name: &str, make: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let dir = cache()?.join(name);
    let lock = File::create(cache()?.join(format!("{name}.lock")))?;
    lock.lock()?;
    if !dir.join(".complete").exists() {
        let _ = fs::remove_dir_all(&dir);
        fs::create_dir_all(&dir)?;
        make(&dir)?;
        File::create(dir.join(".complete"))?;
    }
    Ok(dir)
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Replaces a file in one step, so that a reader never sees half of it.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    write_with(path, |file| Ok(file.write_all(bytes)?))
}

/// The same, for content that `fill` writes. If that fails, the old file stays.
pub fn write_with<T>(path: &Path, fill: impl FnOnce(&mut File) -> Result<T>) -> Result<T> {
    let failure = || format!("cannot write {}", path.display());
    // A device, a pipe or a link is written through, never replaced.
    if fs::symlink_metadata(path).is_ok_and(|old| !old.is_file()) {
        return fill(&mut File::create(path).with_context(failure)?);
    }
    let dir = std::path::absolute(path)?.with_file_name("");
    fs::create_dir_all(&dir).with_context(failure)?;
    let mut file = tempfile::Builder::new()
        .permissions(fs::Permissions::from_mode(0o666))
        .tempfile_in(dir)
        .with_context(failure)?;
    let value = fill(file.as_file_mut())?;
    file.persist(path).with_context(failure)?;
    Ok(value)
}

/// The last part of `path`.
pub fn file_name(path: &Path) -> Result<String> {
    let name = path.file_name().and_then(|name| name.to_str());
    Ok(name.with_context(|| format!("{} has no name in UTF-8", path.display()))?.to_owned())
}
