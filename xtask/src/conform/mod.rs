//! The verb `conform`: a table of cases that a Linux with KHO should pass, reported as TAP.
//!
//! Each kind of case has a file: `legal`, `written`, `pairs`, `selftests` and `damaged`.

mod damaged;
pub mod draft;
mod guest_ram;
pub mod halt;
mod legal;
mod pairs;
mod rig;
mod selftests;
pub mod sessions;
mod subject;
mod written;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::{env, fs, thread};

use anyhow::{Result, ensure};

use self::rig::Rig;
use self::subject::Subject;
use crate::linux::{self, Origin};
use crate::project::Project;

#[derive(clap::Args)]
pub struct Options {
    /// Run only the case of this name, or else those whose name contains this
    filter: Option<String>,
    #[command(flatten)]
    linux: linux::Choice,
    /// Use this release of Linux from Debian's archive, such as 7.2
    #[arg(long, value_name = "RELEASE", conflicts_with = "linux_choice")]
    linux_release: Option<String>,
    /// A second Linux for the version pairs: a bzImage, a source tree, or a release such as 7.2
    #[arg(long, value_name = "LINUX")]
    against: Option<String>,
}

/// What a case that has passed has to say, if anything.
type Remark = Option<String>;
type Run = dyn Fn(&Rig<'_>) -> Result<Remark> + Sync;

struct Case {
    name: String,
    /// Why it cannot be run.
    skip: Option<String>,
    run: Box<Run>,
}

impl Case {
    fn new(name: String, run: impl Fn(&Rig<'_>) -> Result<()> + Sync + 'static) -> Self {
        Self { name, skip: None, run: Box::new(move |rig| run(rig).map(|()| None)) }
    }

    /// Skips it unless `linux` has each of these `options` of the kernel's configuration.
    fn needing(self, linux: &Subject, options: &[&str]) -> Self {
        Self { skip: self.skip.or_else(|| linux.lacks(options)), ..self }
    }
}

/// Returns 1 if a case has failed, and 2 if the table could not be run.
pub fn run(project: &Project, options: &Options) -> u8 {
    run_table(project, options).unwrap_or_else(|error| {
        println!("Bail out! {}", error.to_string().lines().next().unwrap_or(""));
        eprintln!("error: {error:#}");
        2
    })
}

fn run_table(project: &Project, options: &Options) -> Result<u8> {
    let origin =
        options.linux_release.clone().map_or_else(|| options.linux.origin(), Origin::Debian);
    let against = options.against.as_deref().map(Origin::guess).transpose()?;
    let (logs, workers) = (project.dist.join("conform"), workers()?);
    fs::create_dir_all(&logs)?;
    let subject = |origin, log: &str| Subject::new(project, origin, logs.join(log));
    let linux = subject(origin, "first-boot-a.log")?;
    let other = against.map(|origin| subject(origin, "first-boot-b.log")).transpose()?;

    let mut cases = Vec::new();
    cases.extend(legal::cases(&linux));
    cases.extend(written::cases(&linux));
    cases.extend(pairs::cases(&linux, other.as_ref()));
    // Listing the self-tests may take a download.
    let group = options.filter.as_deref().and_then(|filter| filter.split('/').next());
    if !matches!(group, Some("legal" | "written" | "pairs" | "damaged")) {
        cases.extend(selftests::cases(&linux)?);
    }
    cases.extend(damaged::cases(&linux));
    if let Some(filter) = &options.filter {
        let is_name = cases.iter().any(|case| case.name == *filter);
        cases
            .retain(|case| if is_name { case.name == *filter } else { case.name.contains(filter) });
        ensure!(!cases.is_empty(), "no case has {filter:?} in its name");
    }

    println!("TAP version 13\n1..{}", cases.len());
    println!("# A is Linux {}", linux.release);
    if let Some(other) = &other {
        println!("# B is Linux {}", other.release);
    }
    let rig_for = |case: &Case| Rig {
        project,
        linux: &linux,
        other: other.as_ref().unwrap_or(&linux),
        log: logs.join(case.name.replace('/', ".") + ".log"),
    };
    let mut failures = 0;
    let run = |case: &Case| (case.run)(&rig_for(case));
    run_side_by_side(&cases, workers, &run, |number, case, outcome| {
        let name = &case.name;
        match (&case.skip, outcome) {
            (Some(reason), _) => println!("ok {number} - {name} # SKIP {reason}"),
            (_, Ok(None)) => println!("ok {number} - {name}"),
            (_, Ok(Some(remark))) => println!("ok {number} - {name} # {remark}"),
            (_, Err(error)) => {
                failures += 1;
                // Linux's own parser gives a result the comments that come before it.
                print_cause(&error, &rig_for(case).log);
                println!("# to repeat it: {}", options.command_for(name));
                println!("not ok {number} - {name}");
            }
        }
    });
    println!("# {failures} failed; the console of each case is in {}", logs.display());
    Ok((failures > 0).into())
}

fn print_cause(error: &anyhow::Error, log: &Path) {
    let (complaint, error) = (rig::first_complaint(log), format!("{error:#}"));
    let lines = complaint.as_deref().into_iter().chain(error.lines());
    for line in lines.filter(|line| !line.trim().is_empty()).take(12) {
        println!("# {line:.200}");
    }
    println!("# console: {}", log.display());
}

/// How many cases can run at once. Each takes a core, and may keep its machine's RAM in a file.
fn workers() -> Result<usize> {
    const MOST: usize = 4;
    const ROOM_FOR_EACH: u64 = 4 << 30;
    let folder = env::temp_dir();
    let disk = rustix::fs::statvfs(&folder)?;
    let fitting = (disk.f_bavail * disk.f_frsize / ROOM_FOR_EACH) as usize;
    ensure!(fitting > 0, "{} has less than 4 GiB free: set TMPDIR to another", folder.display());
    Ok(thread::available_parallelism().map_or(1, usize::from).min(MOST).min(fitting))
}

/// Reports the cases in their order, numbered from 1.
fn run_side_by_side(
    cases: &[Case],
    workers: usize,
    run: &(dyn Fn(&Case) -> Result<Remark> + Sync),
    mut report: impl FnMut(usize, &Case, Result<Remark>),
) {
    let (next, (sender, finished)) = (&AtomicUsize::new(0), mpsc::channel());
    thread::scope(|scope| {
        for _ in 0..workers {
            let sender = sender.clone();
            scope.spawn(move || {
                loop {
                    let index = next.fetch_add(1, Ordering::Relaxed);
                    let Some(case) = cases.get(index) else { return };
                    let outcome = if case.skip.is_some() { Ok(None) } else { run(case) };
                    let _ = sender.send((index, outcome));
                }
            });
        }
        drop(sender);
        let (mut waiting, mut reported) = (BTreeMap::new(), 0);
        for (index, outcome) in finished {
            waiting.insert(index, outcome);
            while let Some(outcome) = waiting.remove(&reported) {
                report(reported + 1, &cases[reported], outcome);
                reported += 1;
            }
        }
    });
}

impl Options {
    /// The command that runs the case `name` alone.
    fn command_for(&self, name: &str) -> String {
        let path = |path: &Option<std::path::PathBuf>| Some(path.as_ref()?.display().to_string());
        let mut command = format!("cargo xtask conform {name}");
        for (flag, value) in [
            ("--linux-image", path(&self.linux.linux_image)),
            ("--linux-src", path(&self.linux.linux_src)),
            ("--linux-release", self.linux_release.clone()),
            ("--against", self.against.clone()),
        ] {
            if let Some(value) = value {
                command += &format!(" {flag} '{}'", value.replace('\'', r"'\''"));
            }
        }
        command
    }
}
