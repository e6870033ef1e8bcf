//! Faults in the runner. Each may cost the program that has its turn, and nothing else.

use std::mem::offset_of;

use anyhow::{Context, Result, ensure};
use baton::debugger::{Debugger, Register};
use baton::machine::Machine;
use baton::qemu::Config;
use baton::shell::word_after;
use baton_programs::format::{ADDRESS, Cpu, Table};

use crate::toolbox::{Outcome, config, finish, on_host, run, start};
use crate::{PROJECT, Scenario};

/// Where the kernel's CPU enters the runner.
const VISIT: u64 = ADDRESS + 8;
const NMI_VECTOR: u64 = 2;
const SYSTEM_CALL_VECTOR: u64 = 6;
const TIMER_VECTOR: u64 = 32;
const UNMAPPED: u64 = 1 << 45;
/// It makes system calls until there is a file `stop`. It never sleeps, so the timer finds it too.
const PROGRAM: &str = "work-musl vectors 999999";
const KILLED: i32 = 137;

#[test]
fn a_fault_in_the_runner_costs_one_program_at_most() -> Result<()> {
    let mut machine = boot_for_debugger("--memory 96M")?;
    machine.write_files()?;
    let mut debugger = Debugger::attach(machine.instance())?;
    let instructions = trace(&mut machine, &mut debugger)?;
    assert!(instructions.len() > 100, "{instructions:x?}");
    let (mut crashes, mut harmless) = (0, 0);
    for &addr in &instructions {
        let harm = fault_at(addr, &mut machine, &mut debugger)
            .with_context(|| format!("after a fault at runner+{:#x}", addr - ADDRESS))?;
        assert!(harm.programs_lost <= 1, "at runner+{:#x}", addr - ADDRESS);
        crashes += usize::from(harm.is_crash);
        harmless += usize::from(!harm.is_crash && harm.programs_lost == 0);
    }
    assert!(crashes < 20, "only the runner's two ends have the kernel's IDT: {crashes} crashes");
    assert!(harmless > 0, "a program that has been given back is safe");
    machine.finish()
}

/// An interrupt that is never acknowledged would block all later ones, and no program would run again.
#[test]
fn another_cpu_goes_on_after_a_fault_in_an_interrupt() -> Result<()> {
    let mut machine = boot_for_debugger("--memory 96M --cpus 2")?;
    let mut debugger = Debugger::attach(machine.instance())?;
    // Only the other CPU has the runner's IDT mapped, so it is read while that one starts.
    debugger.stop()?;
    machine.send("start count 1\n")?;
    debugger.run_to(ADDRESS)?;
    let interrupt = handler(&mut debugger, TIMER_VECTOR)?;
    debugger.resume()?;
    machine.wait_for_prompt()?;
    finish(&mut machine, "1")?;

    let harm = fault_at(interrupt, &mut machine, &mut debugger)?;
    assert!(!harm.is_crash && harm.programs_lost <= 1);
    assert_eq!(run(&mut machine, "count 2")?, Outcome::new("count 1\ncount 2\n", 0));
    machine.shut_down()
}

/// The fault comes after the CPU has taken the program, and before it has noted that.
#[test]
fn a_program_that_another_cpu_has_lost_is_ended() -> Result<()> {
    /// `movq $1, has_program(%rbx)`
    fn takes_program(code: &[u8]) -> bool {
        let offset = offset_of!(Cpu, has_program) as u32;
        code.starts_with(&[&[0x48, 0xc7, 0x83][..], &offset.to_le_bytes(), &[1, 0, 0, 0]].concat())
    }
    let mut machine = boot_for_debugger("--memory 96M --cpus 2")?;
    let mut debugger = Debugger::attach(machine.instance())?;
    debugger.stop()?;
    machine.send("start count\n")?;
    debugger.run_to(ADDRESS)?;
    let code = debugger.read(ADDRESS, 1024)?;
    let addr = ADDRESS + (0..1024).find(|at| takes_program(&code[*at..])).unwrap() as u64;
    debugger.resume()?;
    machine.wait_for_prompt()?;
    let mut plant = || {
        debugger.run_to(addr)?;
        debugger.set(Register::Rip, UNMAPPED)?;
        debugger.resume()
    };
    plant()?;
    assert_eq!(finish(&mut machine, "1")?.status, KILLED);
    let id = start(&mut machine, "count")?;
    plant()?;
    machine.run(&format!("kill {id}"))?;
    assert_eq!(run(&mut machine, "count 2")?, Outcome::new("count 1\ncount 2\n", 0));
    machine.shut_down()
}

#[test]
fn the_watchdog_goes_on_after_a_fault_in_the_runners_nmi_entry() -> Result<()> {
    let mut machine = boot_for_debugger("--memory 96M --append watchdog=1")?;
    let mut debugger = Debugger::attach(machine.instance())?;
    let id = start(&mut machine, "work spin")?;
    debugger.run_to(VISIT)?;
    let nmi = handler(&mut debugger, NMI_VECTOR)?;
    debugger.run_to(nmi)?;
    debugger.set(Register::Rip, UNMAPPED)?;
    debugger.resume()?;
    machine.run(&format!("kill {id}"))?;
    std::thread::sleep(std::time::Duration::from_secs(1));
    machine.run("uname")?;
    debugger.hang_kernel()?;
    machine.set_time_out(std::time::Duration::from_secs(60));
    machine.read_until(&["watchdog timeout"], false).map(drop)
}

/// The crash soak counts on this, since it must not plant its fault in a program.
#[test]
fn the_debugger_leaves_a_program_at_its_next_system_call() -> Result<()> {
    let mut machine = boot_for_debugger("--memory 96M")?;
    let mut debugger = Debugger::attach(machine.instance())?;
    machine.run("start count")?;
    debugger.run_to(VISIT)?;
    let system_call = handler(&mut debugger, SYSTEM_CALL_VECTOR)?;
    while debugger.is_in_runner()? {
        debugger.step()?;
    }
    debugger.leave_program()?;
    assert_eq!(debugger.get(Register::Rip)?, system_call);
    debugger.resume()?;
    machine.shut_down()
}

fn boot_for_debugger(flags: &str) -> Result<Machine> {
    Machine::boot(&PROJECT, &Config { gdb: true, ..config(flags)? })
}

/// The instructions on the way into a program, and on the two ways back.
fn trace(machine: &mut Machine, debugger: &mut Debugger) -> Result<Vec<u64>> {
    let id = start(machine, PROGRAM)?;
    debugger.run_to(VISIT)?;
    let entries = [VISIT, handler(debugger, SYSTEM_CALL_VECTOR)?, handler(debugger, TIMER_VECTOR)?];
    let mut instructions = Vec::new();
    for entry in entries {
        debugger.run_to(entry)?;
        while debugger.is_in_runner()? {
            let rip = debugger.get(Register::Rip)?;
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

struct Harm {
    is_crash: bool,
    programs_lost: usize,
}

/// Plants a fault while two programs run, and checks the output of those that survive.
fn fault_at(addr: u64, machine: &mut Machine, debugger: &mut Debugger) -> Result<Harm> {
    machine.aside.clear();
    let ids = [start(machine, PROGRAM)?, start(machine, PROGRAM)?];
    debugger.run_to(addr)?;
    debugger.set(Register::Rip, UNMAPPED)?;
    debugger.set(Register::Rsp, UNMAPPED)?;
    debugger.step()?;
    // At the runner's two ends the kernel's IDT is loaded, and a fault is a crash like any other.
    let is_crash = !debugger.is_in_runner()?;
    debugger.resume()?;
    if is_crash {
        machine.read_until(&["recovered from a crash"], false)?;
        machine.wait_for_prompt()?;
        machine.run("crash clear")?;
    }

    let mut text = machine.run("put stop now")?;
    let mut statuses = Vec::new();
    for id in &ids {
        let outcome = finish(machine, id)?;
        text += &outcome.text;
        if outcome.status != KILLED {
            statuses.push(outcome.status);
        }
    }
    machine.run("rm stop")?;
    let results = Vec::from_iter(text.lines().filter(|line| line.starts_with("vectors ")));
    ensure!(results.len() == statuses.len(), "{statuses:?} after\n{text}");
    for (result, &status) in results.iter().zip(&statuses) {
        let expected = on_host(&format!("work-musl vectors {}", word_after(result, "vectors ")?))?;
        ensure!(
            Outcome::new(&format!("{result}\n"), status) == expected,
            "{status} after {result}"
        );
    }
    Ok(Harm { is_crash, programs_lost: ids.len() - statuses.len() })
}
