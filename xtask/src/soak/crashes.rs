//! `soak --crashes`: faults planted in the shipped kernel from outside, through QEMU's gdb stub.
//!
//! Each trial plants one fault, and runs commands and a hop until the kernel crashes or has been
//! replaced. Then a kernel without the fault is running, and is compared with the model.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use fastrand::Rng;
use indicatif::ProgressBar;
use object::{Object, ObjectSymbol, SymbolKind};
use serde_json::json;

use super::counter::Counter;
use super::model::{Model, REGION};
use crate::debugger::{Debugger, Register};
use crate::images::{self, KERNEL};
use crate::inspect::Qmp;
use crate::machine::{Machine, TIME_OUT};
use crate::project::{self, Project};
use crate::qemu::Config;
use crate::shell::{hex, word_after};

const SHAPES: [&str; 3] = [
    "--memory 48M --append watchdog=3",
    "--memory 48M --append \"watchdog=3 kho_scratch=4M,0,0\"",
    "--numa 32M,0,32M --append watchdog=3",
];
/// Commands that change nothing, and reach more of the kernel.
const LOOKS: [&str; 12] = [
    "ls",
    "ls --initrd",
    "mem",
    "map",
    "check",
    "kho in",
    "kho out",
    "kho scratch",
    "help",
    "uname",
    "crash",
    "get none",
];
const RECOVERED: &str = "recovered from a crash of ";
/// A kernel with a flipped bit may sit at a prompt that it has garbled.
const PATIENCE_WITH_FLIPS: Duration = Duration::from_secs(8);
/// This instruction traps. The kernel's check of its own code takes it for a debugger's breakpoint,
/// so the fault strikes only when the kernel runs into it.
const INT3: [u8; 1] = [0xcc];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Fault {
    /// An instruction that traps, at the entry of a random function
    Invalid,
    /// The CPU is sent to an unmapped address at a random moment
    Astray,
    /// A random bit of the code is flipped; every trial counts, and a loss is no failure
    Flip,
}

/// How the trials have ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub no_effect: usize,
    pub recovered: usize,
    pub lost: usize,
    pub wrong_data: usize,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { no_effect, recovered, lost, wrong_data } = *self;
        let all = (no_effect + recovered + lost + wrong_data).max(1) as f64;
        let shares = [
            ("no effect", no_effect),
            ("recovered", recovered),
            ("lost", lost),
            ("wrong data", wrong_data),
        ];
        let shares = shares
            .map(|(name, count)| format!("{name} {count} ({:.1}%)", 100.0 * count as f64 / all));
        f.write_str(&shares.join(", "))
    }
}

enum Outcome {
    NoEffect,
    Recovered,
    WrongData(anyhow::Error),
}

/// The offset, the size and the name of each function of the kernel.
type Functions = Vec<(u64, u64, String)>;

fn functions(project: &Project) -> Result<Functions> {
    let elf = project::read(&project.dist.join("baton.elf"))?;
    let elf = object::File::parse(&elf[..])?;
    let code =
        elf.symbols().filter(|symbol| symbol.kind() == SymbolKind::Text && symbol.size() > 1);
    let name = |symbol: &object::Symbol<'_, '_>| {
        addr2line::demangle_auto(symbol.name().unwrap_or("").into(), None).into()
    };
    let mut functions: Functions =
        code.map(|symbol| (symbol.address(), symbol.size(), name(&symbol))).collect();
    functions.sort();
    Ok(functions)
}

/// Plants faults of the given `kinds` until `count` have been reached, and returns a tally for each.
pub fn soak_crashes(
    project: &Project,
    count: usize,
    kinds: &[Fault],
    seed: u64,
) -> Result<Vec<Tally>> {
    images::build_standard(project)?;
    let (functions, mut rng) = (functions(project)?, Rng::with_seed(seed));
    let (mut tallies, mut subject) = (vec![Tally::default(); kinds.len()], None);
    let bar = ProgressBar::new(count as u64);
    for done in bar.wrap_iter(0..count) {
        let (fault, tally) = (kinds[done % kinds.len()], &mut tallies[done % kinds.len()]);
        let shape = SHAPES[done * SHAPES.len() / count];
        loop {
            let mut current = match subject.take().filter(|kept: &Subject| kept.shape == shape) {
                Some(kept) => kept,
                None => Subject::boot(project, shape, &mut rng)?,
            };
            let outcome = current.trial(fault, &functions, &mut rng);
            let context = format!("seed {seed}, machine {shape}, {}", current.story.join("; "));
            match outcome {
                Ok(Outcome::NoEffect) => tally.no_effect += 1,
                Ok(Outcome::Recovered) => tally.recovered += 1,
                Ok(Outcome::WrongData(error)) | Err(error) if fault != Fault::Flip => {
                    return Err(error.context(context));
                }
                Ok(Outcome::WrongData(error)) => {
                    bar.suspend(|| eprintln!("wrong data: {context}: {error:#}"));
                    break tally.wrong_data += 1;
                }
                Err(error) => {
                    bar.suspend(|| eprintln!("lost: {context}: {error:#}"));
                    break tally.lost += 1;
                }
            }
            subject = Some(current);
            if fault == Fault::Flip || tally.recovered > done / kinds.len() {
                break;
            }
        }
    }
    bar.finish_and_clear();
    for (kind, tally) in kinds.iter().zip(&tallies) {
        match kind {
            Fault::Flip => println!("Flip, seed {seed}: {tally}"),
            _ => println!(
                "{kind:?}, seed {seed}: {0} of {0} faults that were reached lost nothing; {1} more were not reached",
                tally.recovered, tally.no_effect
            ),
        }
    }
    Ok(tallies)
}

/// A machine, and what it should hold.
struct Subject {
    shape: &'static str,
    machine: Machine,
    debugger: Debugger,
    model: Model,
    /// The memory that the kernel takes for itself, in KiB.
    baseline: u64,
    /// What the present trial has done.
    story: Vec<String>,
    /// Whether its fault has hit the runner, which recovers with no crash.
    has_hit_runner: bool,
}

/// What is to happen to the kernel in a trial.
enum Plant {
    /// These bits are flipped at this offset, or an instruction that traps is written there.
    Code(u64, Option<u8>),
    /// The CPU goes astray this long after the command with this number is sent.
    AfterTime(usize, Duration),
    /// It goes astray this many instructions after it enters the function at this offset.
    InFunction(u64, u32),
}

impl Subject {
    fn boot(project: &Project, shape: &'static str, rng: &mut Rng) -> Result<Self> {
        let mut config = Config { gdb: true, ..Config::from_flags(shape)? };
        config.append += REGION;
        let mut machine = Machine::boot(project, &config)?;
        let mut model = Model::default();
        // The baseline is taken with nothing, and the first trials find a cold-booted kernel.
        let baseline = model.verify(&mut machine)?;
        while model.change(&mut machine, 1, rng).map(|()| rng.u8(..20) > 0)? {}
        let debugger = Debugger::attach(machine.instance())?;
        Ok(Self {
            shape,
            machine,
            debugger,
            model,
            baseline,
            story: Vec::new(),
            has_hit_runner: false,
        })
    }

    fn trial(&mut self, fault: Fault, functions: &Functions, rng: &mut Rng) -> Result<Outcome> {
        let (offset, _, name) = &functions[rng.usize(..functions.len())];
        let (plant, what) = match fault {
            Fault::Invalid => (Plant::Code(*offset, None), format!("a trap in {name}")),
            Fault::Astray if rng.bool() => {
                let delay = Duration::from_micros(rng.u64(..30_000) >> rng.u32(..6));
                (Plant::AfterTime(rng.usize(..8), delay), format!("astray after {delay:?}"))
            }
            Fault::Astray => {
                (Plant::InFunction(*offset, rng.u32(..300)), format!("astray in {name}"))
            }
            Fault::Flip => {
                let (last, size, _) = functions.last().context("the kernel has no functions")?;
                let offset = rng.u64(0x200..last + size);
                (Plant::Code(offset, Some(1 << rng.u8(..8))), format!("a flip at {offset:#x}"))
            }
        };
        self.story = vec![what];
        self.has_hit_runner = false;
        self.machine.set_time_out(if fault == Fault::Flip {
            PATIENCE_WITH_FLIPS
        } else {
            TIME_OUT
        });

        let counter =
            (rng.u8(..4) == 0).then(|| Counter::start(&mut self.machine, rng)).transpose()?;
        let before = self.run_until_crash(&plant, fault, rng)?;
        self.machine.set_time_out(if fault == Fault::Flip {
            4 * PATIENCE_WITH_FLIPS
        } else {
            TIME_OUT
        });
        let has_crashed = self.settle()? || before.is_some();
        let before = before.unwrap_or_else(|| self.model.clone());

        if before.ends_test_data(&self.model) {
            // The data was being used up, so half of it may be gone.
            self.machine.run("kho discard")?;
        }
        // A command that was still being typed has been run by the kernel that took over.
        self.machine.run("kexec -u")?;
        self.machine.command("kho test drop")?;
        self.machine.poison()?;
        let is_program_lost = counter.map_or(Ok(false), |it| it.is_lost(&mut self.machine))?;
        let is_reached = has_crashed || self.has_hit_runner;
        ensure!(is_reached || !is_program_lost, "the program has been ended with no cause");
        let found = Model::read(&mut self.machine)?;
        if !before.allows(&self.model, &found) {
            let error = anyhow!(
                "the machine holds {found:x?}, and should hold {before:x?} or {:x?}",
                self.model
            );
            return if before.is_falsified(&self.model, &found) {
                Ok(Outcome::WrongData(error))
            } else {
                Err(error)
            };
        }
        self.model = found;
        let taken = self.model.verify(&mut self.machine)?;
        ensure!(
            taken == self.baseline,
            "the kernel takes {taken} KiB, and it took {} KiB",
            self.baseline
        );
        Ok(if is_reached { Outcome::Recovered } else { Outcome::NoEffect })
    }

    /// Runs commands and then a hop. If one is cut short by a crash, it returns the model from before.
    fn run_until_crash(
        &mut self,
        plant: &Plant,
        fault: Fault,
        rng: &mut Rng,
    ) -> Result<Option<Model>> {
        let load = format!("kexec load {KERNEL} --relay");
        let mut breakpoint;
        if matches!(plant, Plant::AfterTime(..)) || rng.u8(..3) == 0 {
            self.story.push("in the running kernel".into());
            let base = self.debugger.find_kernel()?;
            breakpoint = self.plant(plant, base)?;
            self.debugger.resume()?;
        } else {
            self.story.push("in a successor, before its first instruction".into());
            let base = hex(word_after(&self.machine.run(&load)?, " at ")?.trim_end_matches(','))?;
            self.debugger.stop()?;
            self.machine.send("kexec exec\n")?;
            self.debugger.run_to(base + 0x200).context("the successor does not start")?;
            breakpoint = self.plant(plant, base)?;
            self.debugger.resume()?;
            self.model.hop(true);
            if self.await_crash(plant, &mut breakpoint, fault, rng)? {
                return Ok(Some(self.model.clone()));
            }
        }

        for step in 0..8 {
            let before = self.model.clone();
            let line = match step {
                2 | 6 => LOOKS[rng.usize(..LOOKS.len())].to_owned(),
                4 => load.clone(),
                7 => "kexec exec".to_owned(),
                _ => self.model.random_command(rng),
            };
            self.story.push(format!("`{line:.30}`"));
            self.machine.send(format!("{line}\n"))?;
            if let Plant::AfterTime(at, delay) = *plant
                && at == step
            {
                std::thread::sleep(delay);
                self.send_astray(rng)?;
            }
            if self.await_crash(plant, &mut breakpoint, fault, rng)? {
                return Ok(Some(before));
            }
        }
        self.model.hop(true);
        if let Some(addr) = breakpoint {
            // The kernel that it was meant for has gone, and its successor may lie in its place.
            self.stop_at(addr, plant, rng)?;
        }
        Ok(None)
    }

    /// Plants the fault in the kernel at `base`, and returns the breakpoint that this has set.
    fn plant(&mut self, plant: &Plant, base: u64) -> Result<Option<u64>> {
        match *plant {
            Plant::Code(offset, None) => self.debugger.write(base + offset, &INT3)?,
            Plant::Code(offset, Some(bits)) => {
                let old = self.debugger.read(base + offset, 1)?[0];
                self.debugger.write(base + offset, &[old ^ bits])?;
            }
            Plant::InFunction(offset, _) => {
                self.debugger.set_breakpoint(base + offset, true)?;
                return Ok(Some(base + offset));
            }
            Plant::AfterTime(..) => {}
        }
        Ok(None)
    }

    /// Removes the breakpoint at `addr`. If the CPU has stopped there, it is sent astray.
    fn stop_at(&mut self, addr: u64, plant: &Plant, rng: &mut Rng) -> Result<()> {
        self.debugger.set_breakpoint(addr, false)?;
        if let Plant::InFunction(_, steps) = *plant
            && self.debugger.get(Register::Rip)? == addr
        {
            const HLT: u8 = 0xf4;
            for _ in 0..steps {
                // Nothing would wake a CPU that halts while it is being stepped.
                let rip = self.debugger.get(Register::Rip)?;
                if self.debugger.read(rip, 2)?.contains(&HLT) {
                    break;
                }
                self.debugger.step()?;
            }
            return self.send_astray(rng);
        }
        self.debugger.resume()
    }

    fn send_astray(&mut self, rng: &mut Rng) -> Result<()> {
        // In ring 3 it would be the program's own fault, and would test nothing of the kernel.
        self.debugger.leave_program()?;
        self.has_hit_runner = self.debugger.is_in_runner()?;
        let mut unmapped = || (1 << 45) + rng.u64(..1 << 44);
        let (rip, rsp) = (unmapped(), unmapped());
        self.debugger.set(Register::Rip, rip)?;
        if rsp % 2 == 0 {
            self.debugger.set(Register::Rsp, rsp)?;
        }
        self.debugger.resume()
    }

    /// Waits for the next prompt, and says whether there has been a crash.
    fn await_crash(
        &mut self,
        plant: &Plant,
        breakpoint: &mut Option<u64>,
        fault: Fault,
        rng: &mut Rng,
    ) -> Result<bool> {
        while let Some(addr) = *breakpoint
            && !self.machine.is_at_prompt()?
        {
            if self.debugger.wait(Duration::from_millis(1))? {
                *breakpoint = None;
                self.stop_at(addr, plant, rng)?;
            }
        }
        let output = self.machine.wait_for_prompt();
        let misbehaves = |output: &String| {
            output.lines().any(|line| line.starts_with("error: ") && !line.contains("none"))
                || output.contains("refused")
        };
        match output {
            Ok(output) if output.contains(RECOVERED) => Ok(true),
            Ok(output) if !misbehaves(&output) => Ok(false),
            // A user would end such a kernel by hand.
            _ if fault == Fault::Flip => {
                Qmp::connect(self.machine.instance())?.call("inject-nmi", json!({}))?;
                self.machine.read_until(&[RECOVERED], false).map(|_| true)
            }
            Ok(output) => Err(anyhow!("the kernel printed:\n{output}")),
            Err(error) => Err(error),
        }
    }

    /// Waits until all input has been used up, and says whether there has been a crash meanwhile.
    fn settle(&mut self) -> Result<bool> {
        let mut has_crashed = false;
        loop {
            let mark = format!("mark-{}", fastrand::u64(..));
            self.machine.send(format!("\n{mark}\n"))?;
            // A crash may swallow some of the mark.
            let answer = format!("unknown command {mark}");
            let found = self.machine.read_until(&[&answer, RECOVERED], false)?.1 == RECOVERED;
            has_crashed |= found;
            if !found {
                return self.machine.wait_for_prompt().map(|_| has_crashed);
            }
        }
    }
}
