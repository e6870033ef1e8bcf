//! Random trials, confirmations, rollbacks and late hangs, against a model of which kernel runs.

use std::fmt::{self, Display};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::model::{Model, REGION};
use crate::debugger::Debugger;
use crate::images::{KERNEL, TEAL};
use crate::machine::Machine;
use crate::project::Project;
use crate::qemu::Config;
use crate::shell::number_after;

pub const SHAPE: &str = "--memory 64M --append \"quiet watchdog=1\"";
/// No step takes this long, so such a trial ends only when the soak ends it.
const LONG_TRIAL: u32 = 86_400;
/// A kernel that would soon become good by itself is confirmed, so that the model need not know the
/// time.
const LEAST_SECONDS_LEFT: u32 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    Unproven,
    OnTrial,
    Good,
}

/// A build with a command line. Each load has a number of its own in that.
#[derive(Clone, Copy, Debug)]
struct Kernel {
    flavour: &'static str,
    number: usize,
    standing: Standing,
}

/// The kernels that the machine should keep.
#[derive(Debug)]
struct Kernels {
    running: Kernel,
    previous: Option<Kernel>,
    good: Option<Kernel>,
}

impl Kernels {
    fn hop_to(&mut self, next: Kernel) {
        if self.running.standing == Standing::Good {
            self.good = Some(self.running);
        }
        (self.previous, self.running) = (Some(self.running), next);
    }

    fn roll_back(&mut self) {
        (self.running, self.previous) = (self.good.take().unwrap_or(self.running), None);
    }

    fn crash(&mut self) {
        match self.previous.take() {
            Some(previous) if self.running.standing == Standing::OnTrial => {
                self.good.take_if(|good| good.is(previous));
                self.running = previous;
            }
            Some(mut previous) => {
                // It gets the command line of the kernel that has crashed, which it has not tried.
                if previous.standing == Standing::Good {
                    previous.standing = Standing::Unproven;
                }
                self.running = Kernel { number: self.running.number, ..previous };
            }
            None if self.running.standing == Standing::Good => {}
            None => self.roll_back(),
        }
    }
}

impl Kernel {
    fn is(self, other: Self) -> bool {
        (self.flavour, self.number) == (other.flavour, other.number)
    }
}

/// The command line of the load with this number.
struct Cmdline(usize);

impl Display for Cmdline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "quiet watchdog=1{REGION} load={}", self.0)
    }
}

struct Soak {
    machine: Machine,
    debugger: Debugger,
    data: Model,
    kernels: Kernels,
}

pub fn soak(project: &Project, steps: usize, rng: &mut Rng) -> Result<()> {
    let config = Config { gdb: true, append: Cmdline(0).to_string(), ..Config::from_flags(SHAPE)? };
    let machine = Machine::boot(project, &config)?;
    let running = Kernel { flavour: "amber", number: 0, standing: Standing::Good };
    let mut soak = Soak {
        debugger: Debugger::attach(machine.instance())?,
        machine,
        data: Model::default(),
        kernels: Kernels { running, previous: None, good: None },
    };
    let baseline = soak.data.verify(&mut soak.machine)?;
    for number in 1..=steps {
        let taken = soak.step(number, rng).with_context(|| format!("in step {number}"))?;
        ensure!(
            taken == baseline,
            "after step {number} the kernel takes {taken} KiB, not {baseline}"
        );
    }
    soak.machine.run("crash clear")?;
    soak.machine.shut_down()
}

impl Soak {
    /// Changes the files, and then the kernel. Returns the KiB that the new kernel takes.
    fn step(&mut self, number: usize, rng: &mut Rng) -> Result<u64> {
        self.data.change(&mut self.machine, rng.usize(..4), rng)?;
        // Two subtrees of one name could not be relayed.
        self.machine.command("kho test drop")?;
        self.data.drop_saved_test_data();
        self.confirm_or_not(rng)?;

        let (image, flavour) = [(KERNEL, "amber"), (TEAL, "teal")][rng.usize(..2)];
        let load = format!("kexec {image} --relay --append \"{}\"", Cmdline(number));
        let next = |standing: Standing| Kernel { flavour, number, standing };
        match rng.u8(..8) {
            0 | 1 => {
                self.machine.run(&load)?;
                self.kernels.hop_to(next(Standing::Unproven));
            }
            2 | 3 => {
                self.machine.run(&format!("{load} --trial {LONG_TRIAL}"))?;
                self.kernels.hop_to(next(Standing::OnTrial));
            }
            4 => {
                self.machine.run(&format!("{load} --trial 1"))?;
                self.machine.wait_for_prompt()?;
                self.kernels.hop_to(next(Standing::OnTrial));
                self.kernels.roll_back();
            }
            5 => {
                let has_failed = self.machine.command("rollback")?.starts_with("error: ");
                ensure!(has_failed == self.kernels.good.is_none(), "with {:?}", self.kernels);
                if !has_failed {
                    self.kernels.roll_back();
                }
            }
            _ => {
                self.debugger.hang_kernel()?;
                self.machine.read_until(&["recovered from a crash of "], false)?;
                self.machine.wait_for_prompt()?;
                self.kernels.crash();
            }
        }
        self.check_status()?;
        self.machine.poison()?;
        self.data.verify(&mut self.machine)
    }

    fn confirm_or_not(&mut self, rng: &mut Rng) -> Result<()> {
        let status = self.machine.run("status")?;
        let is_due = self.kernels.running.standing == Standing::Unproven
            && !number_after(&status, "answer for ")
                .is_ok_and(|left: u32| left >= LEAST_SECONDS_LEFT);
        if is_due || rng.u8(..4) == 0 {
            self.machine.run("confirm")?;
            self.kernels.running.standing = Standing::Good;
        }
        Ok(())
    }

    fn check_status(&mut self) -> Result<()> {
        let Kernels { running, good, .. } = self.kernels;
        let standing = match running.standing {
            Standing::Unproven => ", not good yet",
            Standing::OnTrial => ", on trial",
            Standing::Good => ", good",
        };
        let way_back = good.map_or(vec!["no way back".into()], |good| {
            let cmdline =
                (good.number != running.number).then(|| format!("load={}\"", good.number));
            [format!("-{} build", good.flavour)].into_iter().chain(cmdline).collect()
        });
        let expected = [vec![format!("-{} build", running.flavour), standing.into()], way_back];
        let status = self.machine.run("status")?;
        let has_all =
            |(line, parts): (&str, &Vec<String>)| parts.iter().all(|it| line.contains(it));
        let matching = status.lines().zip(&expected).filter(|pair| has_all(*pair)).count();
        ensure!(matching == 2, "`status` printed:\n{status}and the model has {:?}", self.kernels);
        Ok(())
    }
}
