//! The verb `test`.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{Context, Result, ensure};

use crate::project::Project;
use crate::setup::{self, GDB, OVMF, QEMU, toolchain};
use crate::shell::number_after;
use crate::{grub, hobby, images, linux, released};

/// Tells the scenarios which Linux to use.
pub const LINUX_VARIABLE: &str = "BATON_LINUX_IMAGE";
/// Tells them to take the core for each kernel.
pub const CORE_VARIABLE: &str = "BATON_ON_CORE";

/// The packages that have no tests, and would only take time to compile.
const WITHOUT_TESTS: [&str; 7] = [
    "baton-benches",
    "baton-drivers",
    "baton-examples",
    hobby::TEST_PACKAGE,
    "baton-kernel",
    "baton-linux-init",
    "baton-stage",
];
/// The module of the scenarios that only repeat what shorter ones check.
const LONG: &str = "long::";
/// The modules whose scenarios need no addition, but for those that say so in their names.
const ON_CORE: [&str; 7] =
    ["api::", "damage::", "handover::", "options::", "refusal::", "shell::", "update::"];
const NOT_ON_CORE: &str = "_with_additions";

#[derive(clap::Args)]
pub struct Options {
    /// Run only the tests whose name contains this
    filter: Option<String>,
    /// Add what only repeats: long chains, soaks, every release, and the scenarios again on the core
    #[arg(long)]
    long: bool,
    /// Add the scenarios that hand over to and from Linux
    #[arg(long)]
    linux: bool,
    #[command(flatten)]
    peer: linux::Choice,
}

impl Options {
    fn has_linux(&self) -> bool {
        self.linux || self.peer.is_given()
    }
}

#[derive(Default)]
struct Tally {
    passed: u32,
    failed: u32,
}

pub fn run(project: &Project, options: &Options) -> Result<u8> {
    toolchain::ensure_x86_64_host("the tests")?;
    let mut compile = cargo_test(project)?;
    let linux_image = thread::scope(|scope| {
        // This fills the time in which the others wait for downloads. If it fails, so will the run.
        scope.spawn(|| setup::output(compile.arg("--no-run")));
        prepare(project, options)
    })?;

    let mut tally = Tally::default();
    let mut cargo = cargo_test(project)?;
    cargo.arg("--").args(&options.filter);
    // Whoever asks for a test by its name gets it, long or not.
    if !options.long && options.filter.is_none() {
        cargo.args(["--skip", LONG]);
    }
    if let Some(image) = linux_image {
        cargo.arg("--include-ignored").env(LINUX_VARIABLE, image);
    }
    run_and_count(cargo, &mut tally)?;
    if options.long && options.filter.is_none() {
        eprintln!("The scenarios that need no addition, on the core");
        let mut cargo = cargo_test(project)?;
        cargo.args(["--test", "scenarios", "--", "--skip", NOT_ON_CORE]).args(ON_CORE);
        cargo.env(CORE_VARIABLE, "1");
        run_and_count(cargo, &mut tally)?;
    }

    ensure!(
        tally.passed + tally.failed > 0,
        "no test that was run has {:?} in its name{}",
        options.filter.as_deref().unwrap_or(""),
        if options.has_linux() { "" } else { " (Linux scenarios need --linux)" }
    );
    if !options.long && options.filter.is_none() {
        println!("The long scenarios were left out: --long adds them.");
    }
    if !options.has_linux() {
        println!("The Linux scenarios were left out: --linux adds them.");
    }
    println!("{} passed, {} failed", tally.passed, tally.failed);
    Ok((tally.failed > 0).into())
}

fn cargo_test(project: &Project) -> Result<Command> {
    let mut cargo = toolchain::cargo(project)?;
    cargo.args(["test", "--workspace", "--no-fail-fast"]);
    for package in WITHOUT_TESTS {
        cargo.args(["--exclude", package]);
    }
    Ok(cargo)
}

/// Builds what the scenarios need, and returns the path of Linux if that is among it. A scenario
/// would build it too, but out of sight. With a filter, that spares what the chosen ones do not need.
fn prepare(project: &Project, options: &Options) -> Result<Option<PathBuf>> {
    let is_all = options.filter.is_none();
    let count = if is_all { 5 } else { 2 } + usize::from(options.has_linux());
    let mut done = 0;
    let mut announce = |title: &str| {
        done += 1;
        eprintln!("[{done} of {count}] {title}");
    };
    announce("System packages");
    let needs = [QEMU, OVMF, GDB].into_iter().chain(grub::NEEDS).chain(setup::PROGRAM_TOOLS);
    let needs = needs.chain(setup::COMPRESSORS);
    let needs = needs.chain(setup::LIBRARIES.into_iter().filter(|_| options.long));
    let needs = needs.chain([setup::NPM, setup::CHROMIUM].into_iter().filter(|_| options.long));
    setup::ensure_installed(project, &needs.collect::<Vec<_>>())?;
    announce("The kernel");
    images::build_standard(project)?;
    if is_all {
        announce("The core, the examples and the test build");
        images::build_examples(project)?;
        images::build_core(project)?;
        announce("The kernel of the first release");
        released::build(project, released::FIRST)?;
        announce("The boot loader for the firmware disks");
        images::build_disk_tools(project)?;
    }
    if !options.has_linux() {
        return Ok(None);
    }
    announce("Linux");
    options.peer.image(project).map(Some)
}

/// Runs `cargo test`, and shows how far each of its programs has come.
fn run_and_count(mut cargo: Command, tally: &mut Tally) -> Result<()> {
    let mut child =
        cargo.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot run cargo")?;
    let (mut done, mut count) = (0, 0);
    for line in BufReader::new(child.stdout.take().context("cargo has no output")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        if line.starts_with("test result: ") {
            tally.passed += number_after::<u32>(&line, ". ")?;
            tally.failed += number_after::<u32>(&line, "passed; ")?;
        } else if line.starts_with("running ") {
            (done, count) = (0, number_after(&line, "running ").unwrap_or(0));
        } else if line.starts_with("test ") && line.contains(" ... ") {
            done += 1;
            print!("[{done} of {count}] ");
        }
        println!("{line}");
    }
    // A test that does not compile, or that crashes, reports no result of its own.
    if !child.wait()?.success() {
        tally.failed = tally.failed.max(1);
    }
    Ok(())
}
