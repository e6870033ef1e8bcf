//! What programs can count on from their CPUs and their memory, whatever the kernel is doing.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use baton::inspect::{Dump, Qmp};
use baton::machine::Machine;
use baton::qemu::Config;
use baton::shell::{number_after, pattern_crc};

use crate::toolbox::{Outcome, assert_advances, boot, config, find_counter, finish, run, start};
use crate::{MIB, PROBE, PROJECT, Scenario, assert_has};

fn boot_with_shared_ram(flags: &str) -> Result<Machine> {
    Machine::boot(&PROJECT, &Config { ram_file: true, ..config(flags)? })
}

#[test]
fn each_library_reads_the_clocks_while_the_successor_hangs() -> Result<()> {
    let mut machine = boot_with_shared_ram("--memory 128M --cpus 2 --append watchdog=0")?;
    let ram = Dump::shared_ram(machine.instance())?;
    for line in ["work clock", "work-musl clock", "words"] {
        let id = start(&mut machine, line)?;
        machine.await_aside("spins")?;
        let counter = find_counter(&ram, 128 * MIB);
        machine.send("kexec hangs\n")?;
        machine.read_until(&["loaded"], false)?;
        for _ in 0..3 {
            thread::sleep(Duration::from_millis(100));
            assert_advances(&ram, counter)?;
        }
        Qmp::connect(machine.instance())?.call("inject-nmi", serde_json::json!({}))?;
        assert_has(&machine.wait_for_prompt()?, "+0x200\n");
        machine.run(&format!("kill {id}"))?;
        machine.run("crash clear")?;
        ram.write(counter - 16, b"gone")?;
    }
    machine.shut_down()
}

#[test]
fn typing_holds_back_only_output() -> Result<()> {
    for cpus in [1, 2] {
        let mut machine = boot_with_shared_ram(&format!("--memory 128M --cpus {cpus}"))?;
        let id = start(&mut machine, "work chatty")?;
        machine.await_aside("chat")?;
        let ram = Dump::shared_ram(machine.instance())?;
        let counter = find_counter(&ram, 128 * MIB);
        // It also works with memory full.
        let fillers = machine.fill_memory()?;
        machine.send("put note x")?;
        machine.read_until(&["put note x"], false)?;
        // Each step takes system calls, and every twentieth prints.
        for _ in 0..50 {
            assert_advances(&ram, counter)?;
            machine.send("x")?;
        }
        machine.send("\n")?;
        assert!(machine.wait_for_prompt()?.starts_with(&("x".repeat(50) + "\n")));
        for filler in 0..fillers {
            machine.run(&format!("rm poison-{filler}"))?;
        }
        machine.run("put go now")?;
        assert!(finish(&mut machine, &id)?.text.matches("chat\n").count() > 2);
        machine.shut_down()?;
    }
    Ok(())
}

#[test]
fn output_is_held_back_even_for_a_program_that_can_have_no_more_memory() -> Result<()> {
    let mut machine = boot("--memory 80M")?;
    let (free, scratch) =
        (machine.free_kib()?, number_after::<u64>(&machine.run("mem")?, "scratch ")?);
    machine.run(&format!("fill ballast {}K", free - scratch - 8192))?;
    start(&mut machine, "count")?;
    machine.await_aside("count 1")?;
    machine.send("uname")?;
    machine.read_until(&["uname"], false)?;
    thread::sleep(Duration::from_millis(300));
    machine.send("\n")?;
    assert!(machine.wait_for_prompt()?.starts_with("\nbaton-"));
    machine.shut_down()
}

#[test]
fn a_terabyte_of_addresses_takes_a_few_pages_and_holds_up_no_hop() -> Result<()> {
    let mut machine = boot("--memory 80M --append watchdog=2")?;
    start(&mut machine, "work-musl vast")?;
    machine.await_aside("reserved")?;
    machine.expect("kexec teal.bzImage", "hop 1 from")?;
    let listing = machine.expect("ps", "     1  work-musl")?;
    let kib: u64 = listing.split(" KiB").next().unwrap().rsplit(' ').next().unwrap().parse()?;
    assert!(kib < 256, "{listing}");
    machine.shut_down()
}

#[test]
fn a_program_can_be_killed_in_the_middle_of_a_write() -> Result<()> {
    let mut machine = boot("--memory 128M")?;
    let id = start(&mut machine, "work flood")?;
    machine.read_until(&["floods\n\0"], false)?;
    machine.send(format!("kill {id}\nuname\n"))?;
    let (printed, _) = machine.read_until(&["hop 0"], false)?;
    assert!(printed.len() < 1 << 20);
    machine.shut_down()
}

#[test]
fn a_stack_grows_after_files_have_filled_memory() -> Result<()> {
    let mut machine = boot("--memory 96M")?;
    let id = start(&mut machine, "work deep-later 150")?;
    machine.await_aside("waits")?;
    machine.run("kexec teal.bzImage")?;
    machine.run("put later now")?;
    machine.fill_memory()?;
    machine.run("mv later go")?;
    assert_eq!(finish(&mut machine, &id)?, Outcome::new("waits\n150\n", 0));
    machine.shut_down()
}

#[test]
fn an_idle_cpu_shrugs_off_an_nmi() -> Result<()> {
    let config = Config { kernel: Some(PROBE.clone()), ..config("--memory 96M --cpus 2")? };
    let mut machine = Machine::boot(&PROJECT, &config)?;
    machine.write_files()?;
    start(&mut machine, "work-musl vast")?;
    machine.await_aside("reserved")?;
    for _ in 0..5 {
        machine.run("nmi others")?;
        assert_eq!(run(&mut machine, "work deep 3")?.status, 0);
    }
    machine.expect("ps", "sleeping")?;
    machine.finish()
}

#[test]
fn a_scattered_file_is_read_whole_and_a_change_to_it_shows() -> Result<()> {
    let mut machine = boot("--memory 128M")?;
    for seed in [1, 2] {
        machine.run(&format!("fill sparse 9M --scatter --seed {seed}"))?;
        let expected = format!("{:08x} sparse\n", pattern_crc(9 * MIB, seed));
        assert_eq!(run(&mut machine, "work crc")?, Outcome::new(&expected, 0));
    }
    machine.shut_down()
}
