//! The verb `bench`: the blackout of a kexec on the host's clock, for Baton and for Linux.

mod others;
mod programs;
mod results;
mod subject;
mod web;

use std::path::PathBuf;

use anyhow::{Context, Result};

use self::results::{Results, Series};
use self::subject::{Data, Subject, System};
use crate::project::{self, Project};
use crate::{images, linux};

const GIB: u64 = 1 << 30;

/// One machine shape with one kind of data.
#[derive(Clone, Copy)]
pub struct Case {
    key: &'static str,
    title: &'static str,
    ram: u64,
    data: Data,
    with_linux: bool,
}

/// The machines of a group take turns. A group with small data is cheap, and runs more rounds.
const GROUPS: [(usize, &[Case]); 3] = [
    (
        7,
        &[
            Case {
                key: "empty",
                title: "1 GiB of RAM, no files",
                ram: GIB,
                data: Data::None,
                with_linux: true,
            },
            Case {
                key: "empty-16g",
                title: "16 GiB of RAM, no files",
                ram: 16 * GIB,
                data: Data::None,
                with_linux: false,
            },
            Case {
                key: "files-10k",
                title: "1 GiB of RAM, 10,000 files",
                ram: GIB,
                data: Data::Files(10_000),
                with_linux: false,
            },
            Case {
                key: "files-100k",
                title: "1 GiB of RAM, 100,000 files",
                ram: GIB,
                data: Data::Files(100_000),
                with_linux: false,
            },
        ],
    ),
    (
        1,
        &[Case {
            key: "scatter",
            title: "8 GiB of RAM, 1 GiB in scattered pages",
            ram: 8 * GIB,
            data: Data::Scattered(GIB),
            with_linux: true,
        }],
    ),
    (
        1,
        &[Case {
            key: "large",
            title: "8 GiB of RAM, 4 GiB in large folios",
            ram: 8 * GIB,
            data: Data::Large(4 * GIB),
            with_linux: true,
        }],
    ),
];

#[derive(clap::Args)]
pub struct Options {
    /// Run only the cases whose key contains one of these: empty, empty-16g, files-10k, files-100k, scatter, large, crash, programs, waits, mappings, instructions, serve, download, to-linux
    filters: Vec<String>,
    /// Measure Linux to Linux too
    #[arg(long)]
    linux: bool,
    #[command(flatten)]
    peer: linux::Choice,
    /// Measure this image of Baton too, such as that of an older release
    #[arg(long, value_name = "IMAGE")]
    against: Vec<PathBuf>,
    /// Hops per case; the cases with little data make seven times as many
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// QEMU's accelerator
    #[arg(long, value_name = "NAME", default_value = "tcg")]
    accel: String,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// The folder for bench.json and the chart bench.svg [default: target/dist]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub fn run(project: &Project, options: &Options) -> Result<()> {
    let is_chosen = |key: &str| {
        options.filters.is_empty() || options.filters.iter().any(|filter| key.contains(filter))
    };
    let chosen = |case: &&Case| is_chosen(case.key);
    anyhow::ensure!(
        GROUPS.iter().any(|(_, cases)| cases.iter().any(|case| chosen(&case)))
            || [
                "crash",
                "programs",
                "waits",
                "mappings",
                "instructions",
                "serve",
                "download",
                "to-linux"
            ]
            .into_iter()
            .any(is_chosen),
        "no case has that in its key"
    );
    let batons = batons(project, &options.against)?;
    let with_linux = options.linux || options.peer.is_given();
    let peer =
        with_linux.then(|| linux::Peer::new(project, &options.peer.image(project)?)).transpose()?;

    let mut results = Results::new(project, &options.accel)?;
    for (factor, cases) in GROUPS {
        let mut subjects = Vec::new();
        for case in cases.iter().filter(chosen) {
            eprintln!("Setting up: {}", case.title);
            for system in &batons {
                subjects.push(Subject::baton(project, *case, system, &options.accel)?);
            }
            if let Some(peer) = peer.as_ref().filter(|_| case.with_linux) {
                subjects.push(Subject::linux(project, *case, &options.accel, peer)?);
            }
        }
        let bar = indicatif::ProgressBar::new((factor * usize::from(options.rounds)) as u64);
        for _ in bar.wrap_iter(0..factor * usize::from(options.rounds)) {
            subjects.iter_mut().try_for_each(Subject::hop)?;
        }
        bar.finish_and_clear();
        results.measured.extend(subjects.into_iter().map(|subject| subject.measured));
    }
    for row in results.measured.iter_mut().filter(|row| row.system != System::Linux) {
        eprintln!("Counting instructions: {}, {}", row.case.title, row.system.name());
        row.instructions = Some(Subject::count_instructions(project, row.case, &row.system)?);
    }
    let rounds = usize::from(options.rounds);
    if is_chosen("crash") {
        results.others.push(others::crash(project, &options.accel, 7 * rounds)?);
    }
    for cpus in [1, 2].into_iter().filter(|_| is_chosen("programs")) {
        results.others.extend(others::pauses(project, &options.accel, cpus, 5 * rounds)?);
    }
    if is_chosen("programs") {
        results.others.extend(others::calls(project, &options.accel, peer.as_ref(), 3 * rounds)?);
    }
    if is_chosen("waits") {
        results.others.extend(programs::waits(project, &options.accel, rounds)?);
    }
    if is_chosen("mappings") {
        results.others.extend(programs::mappings(project, &options.accel, rounds)?);
    }
    if is_chosen("instructions") {
        results.counts = programs::instructions(project)?;
    }
    if is_chosen("download") {
        results.speeds = web::downloads(project, &options.accel, peer.as_ref(), rounds)?;
    }
    if is_chosen("serve") {
        web::on_baton(project, &options.accel, 5 * rounds, &mut results)?;
        if let Some(peer) = &peer {
            web::on_linux(project, &options.accel, peer, rounds, &mut results)?;
        }
    }
    if let Some(peer) = peer.as_ref().filter(|_| is_chosen("to-linux")) {
        results.others.extend(others::to_linux(project, &options.accel, peer, rounds)?);
    }
    for _ in 0..options.rounds {
        let (round_trip, empty_jump) = subject::floor(project, &options.accel)?;
        results.round_trip.push(round_trip);
        results.empty_jump.push(empty_jump);
    }

    let out = options.out.as_ref().unwrap_or(&project.dist);
    project::write(&out.join("bench.json"), format!("{:#}\n", results.to_json()).as_bytes())?;
    project::write(&out.join("bench.svg"), results.chart().as_bytes())?;
    if options.json {
        println!("{:#}", results.to_json());
    } else {
        print!("{results}");
    }
    eprintln!("Wrote bench.json and bench.svg to {}", out.display());
    Ok(())
}

/// The full build, the core, and the images at the paths `against`.
fn batons(project: &Project, against: &[PathBuf]) -> Result<Vec<System>> {
    let mut others = Vec::new();
    for path in against {
        let image = project::read(path)?;
        let id =
            images::build_id(&image).with_context(|| format!("cannot use {}", path.display()))?;
        others.push(System::Other { name: format!("{id:08x}"), image });
    }
    images::build_standard(project)?;
    Ok([vec![System::Full, System::Core(images::build_core(project)?)], others].concat())
}

/// What one system did in one case.
pub struct Measured {
    case: Case,
    system: System,
    blackout: Series,
    first_read: Series,
    load: Series,
    /// Millions of instructions in the blackout, if they have been counted.
    instructions: Option<f64>,
    /// The kernel's own account, in its order.
    phases: Vec<(String, Series)>,
    /// The store's index and the radix tree.
    metadata_kib: u64,
    allocator_kib: u64,
    scratch_kib: u64,
}
