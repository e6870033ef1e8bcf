//! One machine under measurement.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use baton_boot::Manifest;

use super::{Case, Measured, Series};
use crate::images::{self, KERNEL};
use crate::linux;
use crate::machine::Machine;
use crate::project::Project;
use crate::qemu::Config;
use crate::shell::{hex, number_after, pattern_crc, word_after};

/// Long enough for a guest to fall idle, and for Baton to start its virtio device.
pub const PAUSE: Duration = Duration::from_millis(100);
const FILES_CHECKED: u32 = 200;
const SEED: u64 = 1;

#[derive(Clone, Copy)]
pub enum Data {
    None,
    /// This many files of a few bytes.
    Files(u32),
    Scattered(u64),
    Large(u64),
}

impl Data {
    fn big_size(self) -> Option<u64> {
        if let Self::Scattered(size) | Self::Large(size) = self { Some(size) } else { None }
    }
}

/// What is measured.
#[derive(Clone, PartialEq, Eq)]
pub enum System {
    Full,
    Core(Vec<u8>),
    /// Another Baton, named by its build id.
    Other {
        name: String,
        image: Vec<u8>,
    },
    Linux,
}

impl System {
    pub fn name(&self) -> &str {
        match self {
            Self::Full => "Baton",
            Self::Core(_) => "core",
            Self::Other { name, .. } => name,
            Self::Linux => "Linux",
        }
    }
}

pub struct Subject {
    machine: Machine,
    big_crc: Option<u32>,
    pub measured: Measured,
}

pub fn config(ram: u64, accel: &str) -> Result<Config> {
    Ok(Config {
        memory: Some(ram),
        accel: accel.to_owned(),
        ..Config::from_flags("--append quiet")?
    })
}

/// Milliseconds from the end of `line` to the next prompt. Typing it is not counted.
pub fn time(machine: &mut Machine, line: &str, pause: Duration) -> Result<(f64, String)> {
    machine.send(line)?;
    if !line.is_empty() {
        machine.read_until(&[line], false)?;
    }
    thread::sleep(pause);
    let start = Instant::now();
    machine.send("\n")?;
    let output = machine.wait_for_prompt()?;
    Ok((start.elapsed().as_secs_f64() * 1e3, output))
}

impl Subject {
    fn new(machine: Machine, case: Case, system: System) -> Self {
        let (blackout, first_read, load) = Default::default();
        let measured = Measured {
            case,
            system,
            blackout,
            first_read,
            load,
            instructions: None,
            phases: Vec::new(),
            metadata_kib: 0,
            allocator_kib: 0,
            scratch_kib: 0,
        };
        Self {
            machine,
            big_crc: case.data.big_size().map(|size| pattern_crc(size, SEED)),
            measured,
        }
    }

    pub fn baton(project: &Project, case: Case, system: &System, accel: &str) -> Result<Self> {
        Self::filled(project, case, system, config(case.ram, accel)?)
    }

    /// The millions of instructions in one blackout. With no other data there is one small file.
    pub fn count_instructions(project: &Project, case: Case, system: &System) -> Result<f64> {
        let mut config = config(case.ram, "tcg")?;
        // Each instruction then takes one nanosecond of the guest's time.
        config.qemu_args.extend(["-icount".into(), "shift=0,sleep=off".into()]);
        let mut machine = Self::filled(project, case, system, config)?.machine;
        machine.run("put f0 0")?;
        for _ in 0..2 {
            machine.run(&format!("kexec load {KERNEL} --append quiet"))?;
            machine.run("kexec exec")?;
        }
        number_after(&machine.run("blackout")?, "total ")
    }

    fn filled(project: &Project, case: Case, system: &System, mut config: Config) -> Result<Self> {
        let script: String;
        let mut files: Vec<(&str, &[u8])> = Vec::new();
        if let System::Core(image) | System::Other { image, .. } = system {
            config.kernel = Some(image.clone());
            // It hides the shipped kernel of that name.
            files.push((KERNEL, image));
        }
        if let Data::Files(count) = case.data {
            // A script is much faster than the serial port.
            script = (0..count).map(|n| format!("put f{n} {n}\n")).collect();
            files.push(("rc", script.as_bytes()));
            config.append += " rc=rc";
        }
        config.initrd = Some(images::initrd_with(project, &files)?);
        let mut machine = Machine::boot(project, &config)?;
        if let Some(size) = case.data.big_size() {
            let layout = if let Data::Scattered(_) = case.data { " --scatter" } else { "" };
            machine.run(&format!("fill big {size} --seed {SEED}{layout}"))?;
            machine.run("put f0 0")?;
        }
        Ok(Self::new(machine, case, system.clone()))
    }

    pub fn linux(project: &Project, case: Case, accel: &str, peer: &linux::Peer) -> Result<Self> {
        let mut config = config(case.ram, accel)?;
        peer.equip(&mut config, true);
        let mut machine = Machine::boot(project, &config)?;
        if let Some(size) = case.data.big_size() {
            machine.run(&format!("memfd fill {size} {SEED}"))?;
        }
        Ok(Self::new(machine, case, System::Linux))
    }

    /// Measures one kexec, and then checks the data.
    pub fn hop(&mut self) -> Result<()> {
        let Self { machine, measured, .. } = self;
        let is_linux = measured.system == System::Linux;
        let (image, read, sum) = match (is_linux, measured.case.data) {
            (true, Data::None) => (linux::IMAGE, "uname", ""),
            (true, _) => (linux::IMAGE, "memfd peek", "memfd sum"),
            (false, Data::None) => (KERNEL, "ls", ""),
            (false, _) => (KERNEL, "get f0", "sum big"),
        };
        let hop = machine.hop()?;
        let without_script = if is_linux { "" } else { "--append quiet" };
        let (load, output) =
            time(machine, format!("kexec load {image} {without_script}").trim(), PAUSE)?;
        ensure!(!output.contains("error: "), "the load has failed: {output}");
        measured.load.push(load);
        measured.blackout.push(time(machine, "kexec exec", PAUSE)?.0);
        let start = Instant::now();
        machine.run(read)?;
        measured.first_read.push(start.elapsed().as_secs_f64() * 1e3);

        ensure!(machine.hop()? == hop + 1, "the handover did not arrive");
        if let Some(crc) = self.big_crc {
            ensure!(
                hex(word_after(&machine.run(sum)?, "")?)? == u64::from(crc),
                "the data has changed"
            );
        }
        if is_linux { Ok(()) } else { self.ask_baton() }
    }

    fn ask_baton(&mut self) -> Result<()> {
        let Self { machine, measured, .. } = self;
        let mem = machine.run("mem")?;
        if let Data::Files(count) = measured.case.data {
            ensure!(number_after::<u32>(&mem, "KiB for ")? == count, "files are missing");
            for n in (0..FILES_CHECKED).map(|_| fastrand::u32(..count)) {
                ensure!(
                    machine.run(&format!("get f{n}"))? == format!("{n}\n"),
                    "file f{n} has changed"
                );
            }
        }
        machine.run("check")?;
        measured.metadata_kib = number_after::<u64>(&mem, "index ")?
            + 4 * number_after::<u64>(&machine.run("kho in")?, "a tree of ")?;
        measured.allocator_kib = number_after(&mem, "metadata ")?;
        measured.scratch_kib = number_after(&mem, "scratch ")?;
        for (index, line) in machine.run("blackout")?.lines().enumerate() {
            let (name, length) = line.split_at(10);
            if index == measured.phases.len() {
                measured.phases.push((name.trim().to_owned(), Series::default()));
            }
            measured.phases[index].1.push(number_after(length, "")?);
        }
        Ok(())
    }
}

/// The time of an empty line's round trip, and of a jump to a successor that only prints a prompt.
pub fn floor(project: &Project, accel: &str) -> Result<(f64, f64)> {
    const MOV_DX_COM1: [u8; 4] = [0x66, 0xba, 0xf8, 0x03];
    const MOV_AL: u8 = 0xb0;
    const OUT_DX_AL: u8 = 0xee;
    const HLT: u8 = 0xf4;
    let mut payload = vec![0; 0x200];
    Manifest::new("nothing", &[baton_kho::abi::VERSION], &[baton_store::format::VERSION])
        .write_to_payload(&mut payload);
    payload.extend(
        MOV_DX_COM1
            .into_iter()
            .chain("baton> ".bytes().flat_map(|byte| [MOV_AL, byte, OUT_DX_AL]))
            .chain([HLT]),
    );
    let initrd =
        images::initrd_with(project, &[("nothing", &baton_boot::pack(&[], &payload, 4096)?)])?;

    let mut machine =
        Machine::boot(project, &Config { initrd: Some(initrd), ..config(1 << 30, accel)? })?;
    machine.run("kexec load nothing")?;
    machine.run("")?;
    let round_trip = time(&mut machine, "", PAUSE)?.0;
    Ok((round_trip, time(&mut machine, "kexec exec", PAUSE)?.0))
}
