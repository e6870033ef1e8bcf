//! Asking the program `waits` how long its system calls have had to wait.

use std::mem;

use anyhow::Result;

use crate::machine::Machine;
use crate::shell::number_after;

/// The program, running in a machine.
pub struct Waits {
    marks: u64,
}

/// Times in milliseconds.
pub struct Waited {
    pub longest: f64,
    /// The last wait during which the kernel has changed.
    pub hop: f64,
}

impl Waits {
    pub fn start(machine: &mut Machine) -> Result<Self> {
        machine.run("fill mark 0")?;
        machine.run("start waits")?;
        machine.await_aside("waiting for a mark")?;
        Ok(Self { marks: 0 })
    }

    /// What the program has seen since the last call.
    pub fn take(&mut self, machine: &mut Machine) -> Result<Waited> {
        self.marks += 1;
        machine.aside.clear();
        machine.run(&format!("fill mark {}", self.marks))?;
        machine.await_aside("hop in us: ")?;
        let text = mem::take(&mut machine.aside);
        let millis = |label: &str| Ok::<_, anyhow::Error>(number_after::<f64>(&text, label)? / 1e3);
        Ok(Waited { longest: millis("longest wait in us: ")?, hop: millis("hop in us: ")? })
    }
}
