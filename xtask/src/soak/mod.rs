//! The verb `soak`: random operations between kexecs, checked against a model. `crashes` does the
//! same with faults.

mod counter;
mod crashes;
mod model;
mod strain;
mod trials;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use indicatif::ProgressBar;

use self::counter::Counter;
pub use self::crashes::{Fault, Tally, soak_crashes};
use self::model::{Model, REGION};
use crate::images::{self, KERNEL, TEAL};
use crate::machine::Machine;
use crate::project::Project;
use crate::qemu::Config;

const SHAPES: [&str; 5] = [
    "--memory 64M --append quiet",
    "--memory 128M --cpus 2 --append quiet -- -cpu max",
    "--numa 48M,0,47M --append quiet",
    "--memory 96M --append \"quiet kho_scratch=4M,0,0\"",
    "--memory 5G --append quiet",
];
/// A larger machine has its free memory overwritten only after the last hop.
const POISON_EVERY_HOP_UP_TO: u64 = 256 << 20;

#[derive(clap::Args)]
pub struct Options {
    /// How many kexecs, shared among the machine shapes
    #[arg(long, default_value_t = 1000)]
    pub hops: usize,
    /// The same seed makes the same run
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

/// The flags of the verb.
#[derive(clap::Args)]
#[group(id = "soak_flags")]
pub struct Flags {
    #[command(flatten)]
    options: Options,
    /// In place of the kexecs: plant faults in the kernel until this many have been reached
    #[arg(long, value_name = "N", conflicts_with = "hops")]
    crashes: Option<usize>,
    /// The kinds of fault, which take turns
    #[arg(long, value_enum, value_delimiter = ',', default_values_t = [Fault::Invalid, Fault::Astray], requires = "crashes")]
    fault: Vec<Fault>,
}

impl Flags {
    pub fn run(&self, project: &Project) -> Result<()> {
        match self.crashes {
            Some(count) => soak_crashes(project, count, &self.fault, self.options.seed).map(drop),
            None => run(project, &self.options),
        }
    }
}

pub fn run(project: &Project, options: &Options) -> Result<()> {
    images::build_standard(project)?;
    let mut rng = Rng::with_seed(options.seed);
    // A hop under strain takes as long as ten others.
    let strained = options.hops.div_ceil(10);
    let tried = (options.hops - strained) / 5;
    for (index, shape) in SHAPES.iter().enumerate() {
        let hops = (index..options.hops - strained - tried).step_by(SHAPES.len()).count();
        soak(project, shape, hops, &mut rng)
            .with_context(|| format!("seed {}, machine {shape}", options.seed))?;
        println!("{hops:>5} hops with {shape}");
    }
    strain::soak(project, strained, &mut rng)
        .with_context(|| format!("seed {}, machine {}", options.seed, strain::SHAPE))?;
    println!("{strained:>5} hops under strain with {}", strain::SHAPE);
    trials::soak(project, tried, &mut rng)
        .with_context(|| format!("seed {}, machine {}", options.seed, trials::SHAPE))?;
    println!("{tried:>5} updates, trials, rollbacks and hangs with {}", trials::SHAPE);
    println!(
        "{} hops with seed {}: no file or program lost or changed, and no drift in free memory",
        options.hops, options.seed
    );
    Ok(())
}

fn soak(project: &Project, shape: &str, hops: usize, rng: &mut Rng) -> Result<()> {
    let mut config = Config::from_flags(shape)?;
    config.append += REGION;
    let mut machine = Machine::boot(project, &config)?;
    let (mut model, mut baselines) = (Model::default(), BTreeMap::new());
    let bar = ProgressBar::new(hops as u64);
    for hop in bar.wrap_iter(1..=hops) {
        let (image, relay) = ([KERNEL, TEAL][rng.usize(..2)], rng.u8(..3) > 0);
        let load = format!("kexec load {image}{}", if relay { " --relay" } else { "" });
        model.change(&mut machine, rng.usize(..8), rng)?;
        machine.run(&load)?;
        match rng.u8(..8) {
            0 => {
                machine.run("kexec unload")?;
                model.change(&mut machine, 2, rng)?;
                machine.run(&load)?;
            }
            1..4 => fail_a_load(&mut machine, model.has_unclaimed_test_data() && !relay, rng)?,
            _ => {}
        }
        model.change(&mut machine, rng.usize(..3), rng)?;
        let counter = rng.bool().then(|| Counter::start(&mut machine, rng)).transpose()?;
        let noise = machine.run("kexec exec")?;
        ensure!(
            noise.is_empty() && machine.hop()? as usize == hop,
            "hop {hop} went wrong:\n{noise}"
        );
        model.hop(relay);

        if config.ram() <= POISON_EVERY_HOP_UP_TO || hop == hops {
            machine.poison()?;
        }
        counter
            .map(|counter| counter.finish(&mut machine))
            .transpose()
            .with_context(|| format!("after hop {hop}"))?;
        let unexplained = model.verify(&mut machine).with_context(|| format!("after hop {hop}"))?;
        // The two builds may differ in size by a page.
        let baseline = *baselines.entry(image).or_insert(unexplained);
        ensure!(
            unexplained == baseline,
            "after hop {hop} the kernel takes {unexplained} KiB, and it took {baseline} KiB"
        );
    }
    bar.finish_and_clear();
    machine.shut_down()
}

/// Tries a second load that is refused, after which the first has to be as it was.
fn fail_a_load(machine: &mut Machine, can_clash: bool, rng: &mut Rng) -> Result<()> {
    let mut refuse = |line: &str| {
        let output = machine.command(line)?;
        ensure!(output.starts_with("error: "), "`{line:.60}` should fail, and printed:\n{output}");
        Ok(())
    };
    match rng.u8(..3) {
        0 | 2 if can_clash => {
            // This one fails midway, when the relay finds the name of its subtree taken.
            machine.run("kho test save 8K")?;
            let output = machine.command(&format!("kexec load {TEAL} --relay"))?;
            ensure!(output.contains("cannot be relayed"), "the load printed:\n{output}");
            machine.run("kho test drop").map(drop)
        }
        1 => refuse(&format!("kexec load {KERNEL} --append {}", "x".repeat(3000))),
        _ => refuse(&format!("kexec load {KERNEL} --initrd missing")),
    }
}
