//! The verb `test`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};

use crate::linux;
use crate::project::Project;
use crate::setup::{self, GDB, OVMF, QEMU, toolchain};
use crate::shell::number_after;

/// Tells the scenarios which Linux to use.
pub const LINUX_VARIABLE: &str = "BATON_LINUX_IMAGE";

#[derive(clap::Args)]
pub struct Options {
    /// Run only the tests whose name contains this
    filter: Option<String>,
    /// Add the scenarios that hand over to and from Linux
    #[arg(long)]
    linux: bool,
    #[command(flatten)]
    peer: linux::Choice,
}

pub fn run(project: &Project, options: &Options) -> Result<u8> {
    let mut cargo = toolchain::cargo(project)?;
    toolchain::ensure_x86_64_host("the tests")?;
    setup::ensure_installed(project, &[QEMU, OVMF, GDB])?;
    setup::ensure_installed(project, &crate::grub::NEEDS)?;
    setup::ensure_installed(project, &setup::PROGRAM_TOOLS)?;
    crate::images::build_standard(project)?;
    cargo.args(["test", "--workspace", "--no-fail-fast", "--"]).args(&options.filter);
    let with_linux = options.linux || options.peer.is_given();
    if with_linux {
        cargo.arg("--include-ignored").env(LINUX_VARIABLE, options.peer.image(project)?);
    }

    let mut child =
        cargo.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot run cargo")?;
    let (mut passed, mut failed) = (0u32, 0u32);
    for line in BufReader::new(child.stdout.take().context("cargo has no output")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        if line.starts_with("test result: ") {
            passed += number_after::<u32>(&line, ". ")?;
            failed += number_after::<u32>(&line, "passed; ")?;
        }
        println!("{line}");
    }
    // A test that does not compile, or that crashes, reports no result of its own.
    failed = failed.max((!child.wait()?.success()).into());
    ensure!(
        passed + failed > 0,
        "no test that was run has {:?} in its name{}",
        options.filter.as_deref().unwrap_or(""),
        if with_linux { "" } else { " (Linux scenarios need --linux)" }
    );
    if !with_linux {
        println!("The Linux scenarios were left out: --linux adds them.");
    }
    println!("{passed} passed, {failed} failed");
    Ok((failed > 0).into())
}
