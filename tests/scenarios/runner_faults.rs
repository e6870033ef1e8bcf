//! A fault at each instruction of the runner, on the kernel's own CPU. It may cost the program that
//! has its turn, and nothing else.

use std::mem::offset_of;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use baton::debugger::{Debugger, Register};
use baton::machine::Machine;
use baton::qemu::Config;
use baton::shell::word_after;
use baton_programs::format::{ADDRESS, Table};

use crate::toolbox::{config, finish, on_host, start};
use crate::{PROJECT, Scenario};

const RUNNER: Range<u64> = ADDRESS..ADDRESS + 4096;
/// Where the kernel's CPU enters the runner.
const VISIT: u64 = ADDRESS + 8;
const SYSTEM_CALL_VECTOR: u64 = 6;
const TIMER_VECTOR: u64 = 32;
const UNMAPPED: u64 = 1 << 45;
/// It makes system calls until there is a file `stop`. It never sleeps, so the timer finds it too.
const PROGRAM: &str = "work-musl vectors 999999";
const KILLED: i32 = 137;

#[test]
fn a_fault_in_the_runner_costs_one_program_at_most() -> Result<()> {
    let mut machine = boot_for_debugger()?;
    machine.write_files()?;
    let mut debugger = Debugger::attach(machine.instance())?;
    let instructions = trace(&mut machine, &mut debugger)?;
    assert!(instructions.len() > 100, "{instructions:x?}");
    for addr in instructions {
        fault_at(addr, &mut machine, &mut debugger)
            .with_context(|| format!("after a fault at runner+{:#x}", addr - ADDRESS))?;
    }
    machine.finish()
}

/// The crash soak counts on this, since it must not plant its fault in a program.
#[test]
fn the_debugger_leaves_a_program_at_its_next_system_call() -> Result<()> {
    let mut machine = boot_for_debugger()?;
    let mut debugger = Debugger::attach(machine.instance())?;
    machine.run("start count")?;
    debugger.run_to(VISIT)?;
    let system_call = handler(&mut debugger, SYSTEM_CALL_VECTOR)?;
    while RUNNER.contains(&debugger.get(Register::Rip)?) {
        debugger.step()?;
    }
    debugger.leave_program()?;
    assert_eq!(debugger.get(Register::Rip)?, system_call);
    debugger.resume()?;
    machine.shut_down()
}

fn boot_for_debugger() -> Result<Machine> {
    Machine::boot(&PROJECT, &Config { gdb: true, ..config("--memory 96M")? })
}

/// The instructions on the way into a program, and on the two ways back.
fn trace(machine: &mut Machine, debugger: &mut Debugger) -> Result<Vec<u64>> {
    let id = start(machine, PROGRAM)?;
    debugger.run_to(VISIT)?;
    let entries = [VISIT, handler(debugger, SYSTEM_CALL_VECTOR)?, handler(debugger, TIMER_VECTOR)?];
    let mut instructions = Vec::new();
    for entry in entries {
        debugger.run_to(entry)?;
        while let rip = debugger.get(Register::Rip)?
            && RUNNER.contains(&rip)
        {
            if !instructions.contains(&rip) {
                instructions.push(rip);
            }
            debugger.step()?;
        }
    }
    debugger.resume()?;
    machine.run(&format!("kill {id}"))?;
    Ok(instructions)
}

/// Where the runner's IDT leads `vector`.
fn handler(debugger: &mut Debugger, vector: u64) -> Result<u64> {
    let gate = debugger.read(ADDRESS + offset_of!(Table, fixed.idt) as u64 + 16 * vector, 2)?;
    // The runner has one page, so the lowest bits are enough.
    Ok(ADDRESS + u64::from(u16::from_le_bytes([gate[0], gate[1]])))
}

fn fault_at(addr: u64, machine: &mut Machine, debugger: &mut Debugger) -> Result<()> {
    machine.aside.clear();
    let id = start(machine, PROGRAM)?;
    debugger.run_to(addr)?;
    debugger.set(Register::Rip, UNMAPPED)?;
    debugger.set(Register::Rsp, UNMAPPED)?;
    debugger.step()?;
    // At the runner's two ends the kernel's IDT is loaded, and a fault is a crash like any other.
    let is_crash = !RUNNER.contains(&debugger.get(Register::Rip)?);
    debugger.resume()?;
    if is_crash {
        machine.read_until(&["recovered from a crash"], false)?;
        machine.wait_for_prompt()?;
        machine.run("crash clear")?;
    }

    machine.run("put stop now")?;
    let outcome = finish(machine, &id)?;
    if outcome.status != KILLED {
        let steps = word_after(&outcome.text, "vectors ")?;
        ensure!(outcome == on_host(&format!("work-musl vectors {steps}"))?, "{outcome:?}");
    }
    machine.run("rm stop").map(drop)
}
