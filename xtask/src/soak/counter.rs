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

    /// Waits for its end. After a crash, its output so far is not known, and it may have been ended.
    pub fn finish(self, machine: &mut Machine, is_after_crash: bool) -> Result<()> {
        let output = machine.run(&format!("wait {}", self.id))?;
        let output = std::mem::take(&mut machine.aside) + &output;
        let expected: String = (1..=self.last).map(|number| format!("count {number}\n")).collect();
        let has_ended = output.ends_with("exit 0\n") || output.ends_with("exit 137\n");
        ensure!(
            output == expected + "exit 0\n" || (is_after_crash && has_ended),
            "the program printed:\n{output}"
        );
        Ok(())
    }
}
