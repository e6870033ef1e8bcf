//! Stopping a machine between two kernels, so that the host can write the handover.

use anyhow::{Context, Result};

use crate::debugger::{Debugger, Register};
use crate::images::ENTRY_OFFSET;
use crate::machine::Machine;
use crate::shell::{hex, word_after};

/// A machine that is paused at the first instruction of a successor.
pub struct Halt {
    pub machine: Machine,
    /// The address of the successor's `boot_params`.
    pub boot_params: u64,
    debugger: Debugger,
}

impl Halt {
    /// Has the Baton on `machine` load a kernel with these `arguments`, and jump to it.
    ///
    /// The machine has to be started for gdb. It must not have the option `quiet`, because the
    /// successor's address is taken from what the load prints.
    pub fn after_load(arguments: &str, mut machine: Machine) -> Result<Self> {
        let report = machine.run(&format!("kexec load {arguments}"))?;
        let entry = hex(word_after(&report, " at ")?)? + ENTRY_OFFSET;
        let mut debugger = Debugger::attach(machine.instance())?;
        // A running machine could jump before the breakpoint is set.
        debugger.stop()?;
        machine.send("kexec exec\n")?;
        debugger.run_to(entry).context("Baton has not jumped")?;
        Ok(Self { machine, boot_params: debugger.get(Register::Rsi)?, debugger })
    }

    /// Lets the successor run.
    pub fn resume(mut self) -> Result<Machine> {
        self.debugger.resume()?;
        Ok(self.machine)
    }
}
