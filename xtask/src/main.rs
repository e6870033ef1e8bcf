//! The command line of the host tool.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use baton::project::Project;
use baton::{
    bench, check, conform, demo, dist, explain, grub, images, inspect, link, run, soak, terminal,
    test,
};
use clap::{Parser, Subcommand};

/// Builds, runs and inspects Baton, a small kernel that implements Kexec HandOver.
#[derive(Parser)]
#[command(name = "baton", version)]
struct Cli {
    /// Install missing system packages without asking
    #[arg(long, short, global = true)]
    yes: bool,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Boot Baton in QEMU, play the tour, and give a shell
    Run(run::Options),
    /// Run the host tests and the QEMU scenarios
    Test(test::Options),
    /// Record one hop, and write a web page that explains each step of it
    Explain(explain::Options),
    /// Write the kernel, the core alone, their symbols and the initrd to target/dist
    Build {
        /// Also write bios.img and uefi.img
        #[arg(long)]
        all: bool,
        /// Also write baton.iso, which boots through GRUB on BIOS and UEFI, from a CD or a USB stick
        #[arg(long)]
        iso: bool,
    },
    /// List the demos, or play one
    Demo(demo::Options),
    /// Update the running kernel, or send it a file
    Push(link::PushOptions),
    /// Fetch a file from the running kernel
    Pull(link::PullOptions),
    /// Run one command in the running kernel, and print its output
    Shell(link::ShellOptions),
    /// Take the running machine back to the last good kernel, even if it does not answer
    Rollback(link::RollbackOptions),
    /// Show and check the handover in a running machine or a dump
    Inspect(inspect::Options),
    /// Measure the blackout of a kexec
    Bench(bench::Options),
    /// Test a Linux's KHO against a table of cases, and print TAP
    Conform(conform::Options),
    /// Change files at random over many kexecs or crashes, and check them against a model
    Soak(soak::Flags),
    /// Make an archive of this tool and the images, which needs only QEMU
    Dist {
        /// Where to write it [default: target/dist]
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Check the code that plain cargo cannot build, and the script of the page from `explain`
    Check,
}

fn dispatch(cli: Cli) -> Result<u8> {
    terminal::clean_up_on_signals()?;
    let project = Project::locate(cli.yes)?;
    match cli.verb {
        Verb::Run(options) => return run::run(&project, options),
        Verb::Test(options) => return test::run(&project, &options),
        Verb::Conform(options) => return Ok(conform::run(&project, &options)),
        Verb::Inspect(options) => return inspect::run(&project, &options),
        Verb::Build { all, iso: false } => images::build(&project, all),
        Verb::Build { all, iso: true } => {
            grub::build(&project).and_then(|()| images::build(&project, all))
        }
        Verb::Explain(options) => explain::run(&project, options),
        Verb::Demo(options) => demo::run(&project, &options),
        Verb::Push(options) => link::push(&project, &options),
        Verb::Pull(options) => link::pull(&project, &options),
        Verb::Shell(options) => link::shell(&project, &options),
        Verb::Rollback(options) => link::rollback(&project, &options),
        Verb::Bench(options) => bench::run(&project, &options),
        Verb::Soak(flags) => flags.run(&project),
        Verb::Dist { out } => dist::run(&project, out),
        Verb::Check => check::run(&project),
    }
    .map(|()| 0)
}

fn main() -> ExitCode {
    dispatch(Cli::parse()).map(ExitCode::from).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
