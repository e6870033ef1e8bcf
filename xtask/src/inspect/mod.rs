//! The verb `inspect`: find the handover in a machine's memory, and check it with the kernel's code.

#[cfg(target_arch = "x86_64")]
mod catalog;
mod dump;
mod picture;
mod qmp;
mod report;
mod search;

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use baton_mem::Size;

pub use self::dump::Dump;
pub(crate) use self::dump::pc_layout;
pub use self::qmp::Qmp;
pub use self::report::{Report, scratch_kind};
use crate::instance;
use crate::project::{self, Project};

#[derive(clap::Args)]
pub struct Options {
    /// A raw RAM file or QEMU's ELF dump; without one, the running machine
    file: Option<PathBuf>,
    /// Print JSON in place of text
    #[arg(long)]
    json: bool,
    /// Draw the memory map into this file; without one, print it in place of text
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    svg: Option<PathBuf>,
    /// Save the handover's metadata to this file, as a test fixture
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,
    /// The address of the root FDT, if not the newest one is meant
    #[arg(long, value_name = "ADDRESS")]
    fdt: Option<Size>,
    /// How much of the RAM lies below 4 GiB [default: as on QEMU's pc machine]
    #[arg(long, value_name = "SIZE")]
    low_ram: Option<Size>,
    #[command(flatten)]
    machine: instance::Choice,
}

/// Returns 1 if the handover breaks the format.
pub fn run(project: &Project, options: &Options) -> Result<u8> {
    let svg_file = options.svg.as_ref().filter(|path| path.as_os_str() != "-");
    let svg_is_printed = options.svg.is_some() && svg_file.is_none();
    ensure!(!(svg_is_printed && options.json), "with --json, --svg needs a file to write to");
    check_output("--svg", svg_file, "<svg")?;
    check_output("--capture", options.capture.as_ref(), "baton-capture")?;
    let low_ram = options.low_ram.map(|size| size.0);
    let dump = match &options.file {
        Some(path) => {
            Dump::open(path, low_ram).with_context(|| format!("cannot read {}", path.display()))?
        }
        None => Dump::live(&options.machine.find(project)?, low_ram)?,
    };
    let report = find(&dump, options.fdt.map(|addr| addr.0))?;
    drop(dump);

    if let Some(path) = &options.capture {
        project::write(path, report.capture.as_bytes())?;
    }
    if let Some(path) = svg_file {
        project::write(path, picture::draw(&report).as_bytes())?;
    }
    if svg_is_printed {
        print!("{}", picture::draw(&report));
    } else if options.json {
        println!("{:#}", report.to_json());
    } else {
        print!("{report}");
    }
    Ok((!report.violations.is_empty()).into())
}

/// Refuses to replace a file of another kind: it may be the dump, given in the wrong place.
fn check_output(flag: &str, path: Option<&PathBuf>, start: &str) -> Result<()> {
    let Some(path) = path.filter(|path| path.is_file()) else { return Ok(()) };
    let mut old = Vec::new();
    File::open(path)?.take(start.len() as u64).read_to_end(&mut old)?;
    ensure!(
        old.is_empty() || old == start.as_bytes(),
        "{flag} would overwrite {}, which it did not write; name a dump before {flag}",
        path.display()
    );
    Ok(())
}

/// The handover that the running kernel is preparing, or else the one that it was given.
pub fn newest(dump: &Dump) -> Result<Report> {
    find(dump, None)
}

/// The handover that the `boot_params` at `addr` lead to.
pub fn attached_to(dump: &Dump, addr: u64) -> Result<Report> {
    let candidate = search::from_boot_params(&dump.reader(), addr);
    Ok(Report::new(dump, &candidate.context("the successor has got no handover: is KHO off?")?))
}

fn find(dump: &Dump, fdt: Option<u64>) -> Result<Report> {
    let mut candidates = search::candidates(dump)?;
    if let Some(fdt) = fdt {
        candidates.retain(|candidate| candidate.fdt_addr == fdt);
    }
    let mut reports: Vec<Report> =
        candidates.iter().map(|candidate| Report::new(dump, candidate)).collect();
    reports.sort_by_key(|report| {
        (report.kexec_count, report.attached, std::cmp::Reverse(report.violations.len()))
    });
    let mut newest =
        reports.pop().context("found no handover: is this the memory of a kernel with KHO on?")?;
    for older in reports
        .iter()
        .filter(|older| older.kexec_count.is_some() && older.fdt_addr != newest.fdt_addr)
    {
        newest.notes.push(format!(
            "an earlier handover may lie at {0:#x}: --fdt {0:#x} shows what is left of it",
            older.fdt_addr
        ));
    }
    Ok(newest)
}
