//! The verbs `push`, `pull`, `shell` and `rollback`.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baton_boot::Image;
use baton_console::Escaped;

use super::site::Site;
use super::update::{self, Check, Target};
use super::{Ending, Link};
use crate::images::{self, KERNEL, Profile};
use crate::instance;
use crate::project::{self, Project};

/// The length of a trial that `--check` implies.
const TRIAL_SECONDS: u32 = 60;

#[derive(clap::Args)]
pub struct PushOptions {
    /// The file to store, or the folder that `serve` is to host; without one, build the kernel, send it and kexec it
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
    /// Start the kernel on trial: it is taken back unless it gets `confirm` in this time
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..=86_400))]
    trial: Option<u32>,
    /// Start it on trial, by default for 60 s, and run this on the host; confirm the kernel if that
    /// exits with 0, and else roll back
    #[arg(long, value_name = "COMMAND")]
    check: Option<String>,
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

#[derive(clap::Args)]
pub struct ShellOptions {
    #[command(flatten)]
    machine: instance::Choice,
    /// The command; several words are joined by spaces
    #[arg(required = true, trailing_var_arg = true, value_name = "LINE")]
    words: Vec<String>,
}

#[derive(clap::Args)]
pub struct RollbackOptions {
    /// Go back even if the good kernel cannot take all data
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    machine: instance::Choice,
}

pub fn push(project: &Project, options: &PushOptions) -> Result<()> {
    let is_kernel = options.exec || options.file.is_none();
    let trial = options.trial.or(options.check.as_ref().map(|_| TRIAL_SECONDS));
    ensure!(is_kernel || trial.is_none(), "only a kernel can be on trial: add --exec");
    ensure!(
        options.check.as_ref().is_none_or(|it| !it.trim().is_empty()),
        "the check is empty, and so could not fail"
    );
    let instance = options.machine.find(project)?;
    if let Some(folder) = options.file.as_ref().filter(|path| path.is_dir()) {
        ensure!(
            !options.exec && options.name.is_none(),
            "{} is a folder, which becomes the site and takes neither --exec nor --name",
            folder.display()
        );
        let changes = Site::read(folder)?.push(&mut Link::connect(&instance)?)?;
        println!("pushed the site: {changes}");
        return Ok(());
    }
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
    update::ensure_trials(&link.hello()?, trial)?;
    println!("pushed {}: {}", Escaped(&name), link.put(&name, size, &mut content)?);
    drop(link);
    if !is_kernel {
        return Ok(());
    }
    let check = options.check.as_deref().zip(trial);
    let check = check.map(|(command, seconds)| move || update::run_check(command, seconds));
    let target = Target { instance: &instance, dist: &project.dist };
    target.update(&name, trial, check.as_ref().map(|check| check as Check<'_>))
}

pub fn rollback(project: &Project, options: &RollbackOptions) -> Result<()> {
    let instance = options.machine.find(project)?;
    Target { instance: &instance, dist: &project.dist }.go_back(None, options.force)
}

pub fn shell(project: &Project, options: &ShellOptions) -> Result<()> {
    let (instance, line) = (options.machine.find(project)?, options.words.join(" "));
    ensure!(!line.contains(['\n', '\r']), "give one line at a time");
    let target = Target { instance: &instance, dist: &project.dist };
    let mut link = Link::connect(&instance)?;
    let before = link.hello()?;
    // The kernel does not wait long for the host, so output for a pipe is collected first.
    let (mut stdout, mut collected) = (io::stdout(), Vec::new());
    let output: &mut dyn Write = if stdout.is_terminal() { &mut stdout } else { &mut collected };
    let ending = link.run_line(&line, output);
    match stdout.write_all(&collected).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        outcome => outcome?,
    }
    match ending? {
        Ending::Done => {}
        Ending::MachineEnded => ensure!(crate::shell::is_exit(&line), "the machine has ended"),
        Ending::Jumped => {
            let after =
                link.hello().context("the kernel has jumped, and its successor is silent")?;
            let has_crashed = target.report_crash(&before, &after);
            update::announce(&after);
            ensure!(!has_crashed, "the new kernel has crashed");
        }
        Ending::CutShort(after) => {
            let has_crashed = target.report_crash(&before, &after);
            update::announce(&after);
            let cause = if has_crashed { "has crashed" } else { "has been replaced" };
            bail!("the kernel {cause} before the command has ended");
        }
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
