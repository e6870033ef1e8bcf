//! The verb `soak`: random file operations between kexecs, checked against a model.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use indicatif::ProgressBar;

use crate::images::{self, KERNEL, TEAL};
use crate::machine::Machine;
use crate::project::Project;
use crate::qemu::Config;
use crate::shell::{number_after, pattern_crc};

const SHAPES: [&str; 5] = [
    "--memory 64M --append quiet",
    "--memory 128M --cpus 2 --append quiet -- -cpu max",
    "--numa 48M,0,47M --append quiet",
    "--memory 96M --append \"quiet kho_scratch=4M,0,0\"",
    "--memory 5G --append quiet",
];
/// A larger machine has its free memory overwritten only after the last hop.
const POISON_EVERY_HOP_UP_TO: u64 = 256 << 20;
const NAMES: usize = 24;

#[derive(clap::Args)]
pub struct Options {
    /// How many kexecs, shared among the machine shapes
    #[arg(long, default_value_t = 1000)]
    pub hops: usize,
    /// The same seed makes the same run
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

/// Each file's size and CRC-32.
type Model = BTreeMap<String, (u64, u32)>;

pub fn run(project: &Project, options: &Options) -> Result<()> {
    images::build_standard(project)?;
    let mut rng = Rng::with_seed(options.seed);
    for (index, shape) in SHAPES.iter().enumerate() {
        let hops = (index..options.hops).step_by(SHAPES.len()).count();
        soak(project, shape, hops, &mut rng)
            .with_context(|| format!("seed {}, machine {shape}", options.seed))?;
        println!("{hops:>5} hops with {shape}");
    }
    println!(
        "{} hops with seed {}: no file lost or changed, and no drift in free memory",
        options.hops, options.seed
    );
    Ok(())
}

fn soak(project: &Project, shape: &str, hops: usize, rng: &mut Rng) -> Result<()> {
    let config = Config::from_flags(shape)?;
    let mut machine = Machine::boot(project, &config)?;
    let (mut model, mut baselines) = (Model::new(), BTreeMap::new());
    let bar = ProgressBar::new(hops as u64);
    for hop in bar.wrap_iter(1..=hops) {
        let image = [KERNEL, TEAL][rng.usize(..2)];
        change_files(&mut machine, &mut model, rng.usize(..8), rng)?;
        machine.run(&format!("kexec load {image}"))?;
        if rng.u8(..8) == 0 {
            machine.run("kexec unload")?;
            change_files(&mut machine, &mut model, 2, rng)?;
            machine.run(&format!("kexec load {image}"))?;
        }
        change_files(&mut machine, &mut model, rng.usize(..3), rng)?;
        let noise = machine.run("kexec exec")?;
        ensure!(
            noise.is_empty() && machine.hop()? as usize == hop,
            "hop {hop} went wrong:\n{noise}"
        );

        if config.ram() <= POISON_EVERY_HOP_UP_TO || hop == hops {
            machine.poison()?;
        }
        let unexplained =
            verify(&mut machine, &model).with_context(|| format!("after hop {hop}"))?;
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

fn change_files(
    machine: &mut Machine,
    model: &mut Model,
    changes: usize,
    rng: &mut Rng,
) -> Result<()> {
    for _ in 0..changes {
        // Long names make the index split and join its pages.
        let [name, other] = [(); 2]
            .map(|()| rng.usize(..NAMES))
            .map(|n| format!("f{n}-{}", "x".repeat(n * n % 250)));
        let (line, outcome) = match rng.u8(..6) {
            0 => {
                let text = rng.u128(..).to_string();
                (
                    format!("put {name} {text}"),
                    Some((text.len() as u64, crc32fast::hash(text.as_bytes()))),
                )
            }
            1 if model.contains_key(&other) => (format!("cp {other} {name}"), Some(model[&other])),
            2 if model.contains_key(&name) => (format!("rm {name}"), None),
            _ => {
                let (size, seed) = (rng.u64(..3 << 20) >> rng.u32(..14), rng.u64(..));
                let scatter = if rng.u8(..4) == 0 { " --scatter" } else { "" };
                (
                    format!("fill {name} {size} --seed {seed}{scatter}"),
                    Some((size, pattern_crc(size, seed))),
                )
            }
        };
        machine.run(&line)?;
        match outcome {
            Some(file) => model.insert(name, file),
            None => model.remove(&name),
        };
    }
    Ok(())
}

/// Compares the files with the model, and returns the KiB that are neither free, nor the store's,
/// nor the outgoing tree's, whose size depends on where its few blocks happen to lie.
fn verify(machine: &mut Machine, model: &Model) -> Result<u64> {
    let mut found = Model::new();
    for file in machine.ls()? {
        found.insert(file.name.clone(), (file.size, machine.sum(&file.name)?));
    }
    ensure!(found == *model, "the files are {found:x?}, and should be {model:x?}");
    machine.run("check")?;
    let mem = machine.run("mem")?;
    let content: u64 = model.values().map(|(size, _)| size.div_ceil(4096) * 4).sum();
    let tree = 4 * number_after::<u64>(&machine.run("kho out")?, "a tree of ")?;
    Ok(number_after::<u64>(&mem, "total ")?
        - tree
        - number_after::<u64>(&mem, "free ")?
        - number_after::<u64>(&mem, "index ")?
        - content)
}
