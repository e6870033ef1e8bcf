//! Programs are served during long commands, and can use all free memory.

use std::io::{self, Read};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use anyhow::Result;
use baton::link::Link;
use baton::machine::Machine;
use baton::qemu::Config;
use baton::serve::clients::Client;
use baton::shell::pattern_crc;
use baton::{images, serve};

use crate::serve::{Server, connected};
use crate::{MIB, PROJECT, Scenario, boot};

fn boot_for_server(flags: &str, files: &[(&str, &[u8])]) -> Result<Machine> {
    let initrd = Some(images::initrd_with(&PROJECT, files)?);
    let mut config = Config { initrd, ..Config::from_flags(flags)? };
    serve::equip(&PROJECT, &mut config)?;
    Machine::boot(&PROJECT, &config)
}

#[test]
fn system_calls_are_answered_during_long_commands() -> Result<()> {
    let mut machine = boot_for_server("--cpus 2 --memory 1G --append kho_scratch=16M,400M,0", &[])?;
    let mut client = connected(serve::start(&mut machine)?)?;
    let (answers, stop) = (AtomicU64::new(0), AtomicBool::new(false));
    let mut run = |line: &str| {
        machine.send(format!("{line}\n"))?;
        machine.read_until(&[&format!("{line}\n")], false)?;
        let before = answers.load(Relaxed);
        let output = machine.wait_for_prompt()?;
        let count = answers.load(Relaxed) - before;
        anyhow::ensure!(
            count > 10 && !output.contains("error"),
            "{line}: {count} answers, {output}"
        );
        Ok(())
    };
    thread::scope(|scope| {
        let asking = scope.spawn(|| {
            while !stop.load(Relaxed) {
                client.status()?;
                answers.fetch_add(1, Relaxed);
            }
            Ok(())
        });
        let lines = ["fill a 250M", "cp a b", "sum b", "kexec load teal.bzImage"];
        let outcome = lines.into_iter().try_for_each(&mut run);
        stop.store(true, Relaxed);
        outcome.and(asking.join().unwrap())
    })?;
    machine.run("kexec exec")?;
    machine.poison()?;
    assert_eq!(machine.sum("b")?, pattern_crc(250 * MIB, 0));
    Ok(())
}

/// Zeros, between which the file that they are to replace is fetched.
struct Watched(Client);

impl Read for Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        assert_eq!(self.0.get("/files/note").unwrap(), "old");
        buffer.fill(0);
        Ok(buffer.len())
    }
}

#[test]
fn a_program_sees_the_old_file_until_the_new_one_is_whole() -> Result<()> {
    let Server { mut machine, address } = crate::serve::boot(&[])?;
    machine.run("put note old")?;
    let mut zeros = Watched(connected(address)?);
    zeros.0.get("/files/note")?;
    Link::connect(machine.instance())?.put("note", MIB, &mut zeros)?;
    assert_eq!(zeros.0.get("/files/note")?, "\0".repeat(MIB as usize));
    Ok(())
}

#[test]
fn a_program_and_its_device_start_in_fragmented_memory() -> Result<()> {
    let mut machine = boot_for_server("--cpus 2 --memory 128M", &[])?;
    let mut count = 0;
    while machine.command(&format!("fill f{count} 256K --seed {count}"))?.is_empty() {
        count += 1;
    }
    for number in (0..count).step_by(2) {
        machine.run(&format!("rm f{number}"))?;
    }
    let mut client = connected(serve::start(&mut machine)?)?;
    machine.run("kexec teal.bzImage")?;
    machine.poison()?;
    client.status()?;
    for number in (1..count).step_by(2) {
        assert_eq!(machine.sum(&format!("f{number}"))?, pattern_crc(256 << 10, number));
    }
    machine.run("check").map(drop)
}

#[test]
fn many_mappings_stay_apart_through_a_hop() -> Result<()> {
    let mut machine = boot("--cpus 2 --memory 256M")?;
    machine.run("start maps 600")?;
    machine.run("kexec teal.bzImage")?;
    machine.expect("wait 1", "exit 0").map(drop)
}
