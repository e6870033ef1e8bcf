//! A program that counts while a soak does its worst.

use anyhow::{Result, ensure};
use fastrand::Rng;

use crate::machine::Machine;

pub struct Counter {
    id: String,
    last: u32,
}

impl Counter {
    pub fn start(machine: &mut Machine, rng: &mut Rng) -> Result<Self> {
        let last = rng.u32(2..5);
        machine.aside.clear();
        Ok(Self { id: machine.run(&format!("start count {last}"))?.trim().to_owned(), last })
    }

    /// Waits for its end, and checks all of its output.
    pub fn finish(self, machine: &mut Machine) -> Result<()> {
        let output = self.wait(machine)?;
        let expected: String = (1..=self.last).map(|number| format!("count {number}\n")).collect();
        ensure!(output == expected + "exit 0\n", "the program printed:\n{output}");
        Ok(())
    }

    /// Waits for its end, and says whether it has been lost. A trial does not keep all of its output.
    pub fn is_lost(&self, machine: &mut Machine) -> Result<bool> {
        let output = self.wait(machine)?;
        let is_lost = output.ends_with("exit 137\n");
        ensure!(is_lost || output.ends_with("exit 0\n"), "the program printed:\n{output}");
        Ok(is_lost)
    }

    fn wait(&self, machine: &mut Machine) -> Result<String> {
        let output = machine.run(&format!("wait {}", self.id))?;
        Ok(std::mem::take(&mut machine.aside) + &output)
    }
}
