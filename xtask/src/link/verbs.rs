//! The verbs `push` and `pull`.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baton_boot::Image;
use baton_console::Escaped;

use super::Link;
use crate::images::{self, KERNEL, Profile};
use crate::instance;
use crate::project::{self, Project};
use crate::symbols::Symbolizer;

#[derive(clap::Args)]
pub struct PushOptions {
    /// The file to store; without one, build the kernel, send it and kexec it
    file: Option<PathBuf>,
    /// Its name in the store [default: its own]
    #[arg(long, requires = "file")]
    name: Option<String>,
    /// The file is a kernel: kexec it
    #[arg(long, requires = "file")]
    exec: bool,
    /// Build the kernel as it is shipped, which takes several times as long
    #[arg(long, conflicts_with = "file")]
    release: bool,
    #[command(flatten)]
    machine: instance::Choice,
}

#[derive(clap::Args)]
pub struct PullOptions {
    /// A file in the store or the initrd
    name: String,
    /// Where to write it [default: its own name, here]
    to: Option<PathBuf>,
    #[command(flatten)]
    machine: instance::Choice,
}

pub fn push(project: &Project, options: &PushOptions) -> Result<()> {
    let instance = options.machine.find(project)?;
    let (name, size, mut content): (String, u64, Box<dyn Read>) = match &options.file {
        Some(path) => {
            let file =
                File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(file.metadata()?.is_file(), "{} is not a regular file", path.display());
            if options.exec {
                Image::parse(&&project::read(path)?[..])
                    .with_context(|| format!("cannot start {}", path.display()))?;
            }
            (
                options.name.clone().map_or_else(|| project::file_name(path), Ok)?,
                file.metadata()?.len(),
                Box::new(file),
            )
        }
        None => {
            let example = instance::example(&instance);
            let name = example.as_ref().map_or(KERNEL.to_owned(), |name| format!("{name}.bzImage"));
            let profile = if options.release { Profile::Kernel } else { Profile::Edit };
            let built = images::build_image(project, example.as_deref(), profile);
            let image =
                built.map_err(|error| anyhow!("{error:#}; the running kernel is as it was"))?;
            (name, image.len() as u64, Box::new(io::Cursor::new(image)))
        }
    };
    let mut link = Link::connect(&instance)?;
    println!("pushed {}: {}", Escaped(&name), link.put(&name, size, &mut content)?);
    if options.exec || options.file.is_none() {
        let crashes = link.hello()?.crashes;
        let after = link.kexec(&name)?;
        if after.crashes > crashes {
            let mut report = Vec::new();
            Symbolizer::new(&project.dist).feed(after.report.as_bytes(), &mut report);
            eprint!("{}", String::from_utf8_lossy(&report));
            bail!(
                "the new kernel has crashed; the old one, build {}, runs again with its files",
                after.build_id
            );
        }
        println!(
            "now running build {}, hop {}, after a blackout of {:.1} ms",
            after.build_id,
            after.hop,
            after.blackout.as_secs_f64() * 1e3
        );
    }
    Ok(())
}

pub fn pull(project: &Project, options: &PullOptions) -> Result<()> {
    let base_name = || project::file_name(Path::new(&options.name)).map(PathBuf::from);
    let to = options.to.clone().map_or_else(base_name, Ok)?;
    let to = if to.is_dir() || to.as_os_str().as_encoded_bytes().ends_with(b"/") {
        to.join(base_name()?)
    } else {
        to
    };
    let mut link = Link::connect(&options.machine.find(project)?)?;
    let transfer = project::write_with(&to, |file| link.get(&options.name, file))?;
    println!("pulled {}: {transfer}", to.display());
    Ok(())
}
