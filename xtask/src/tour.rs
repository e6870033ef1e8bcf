//! The tour: three kexecs between two builds and one to a build that crashes, with the files and
//! a program checked after each.

use std::time::Instant;

use anyhow::{Result, ensure};
use baton_recovery::{OnCrash, Options};

use crate::images::{BROKEN, CORE, KERNEL, TEAL};
use crate::link::Link;
use crate::machine::Machine;
use crate::project;
use crate::qemu::Config;
use crate::terminal::narrate;

/// Types a line, and shows it with its output.
fn show(machine: &mut Machine, line: &str) -> Result<String> {
    println!("{}{line}", machine.prompt);
    let output = machine.run(line)?;
    print!("{output}");
    Ok(output)
}

/// Shows where the files are and what they hold.
fn look(machine: &mut Machine) -> Result<Files> {
    Ok([show(machine, "ls")?, show(machine, "sum big")?, show(machine, "sum motd")?])
}

/// Waits for the program's next number, and shows all that it has printed since it `counted` last.
fn hear_counting(machine: &mut Machine, counted: &mut u64) -> Result<()> {
    machine.await_aside("count ")?;
    for line in std::mem::take(&mut machine.aside).lines() {
        *counted += 1;
        ensure!(
            line == format!("count {counted}"),
            "the program printed {line:?} as line {counted}"
        );
        println!("{line}");
    }
    Ok(())
}

/// What `ls` and `sum` have printed before the first hop.
type Files = [String; 3];

/// Writes two files, and loads `image`. With KHO off it returns nothing, and there is no tour.
fn begin(machine: &mut Machine, config: &Config, image: &str) -> Result<Option<Files>> {
    print!("{}", machine.wait_for_prompt()?);
    let (options, _) = baton_boot::Options::parse(&config.append);
    if options.kho == Some(false) {
        narrate("With kho=off nothing is handed over, so there is no tour.");
        return Ok(None);
    }
    let mebibytes = (machine.free_kib()? / 1024 / 2).min(48);

    println!();
    narrate("Baton has booted. First, two files. They exist only in RAM.");
    show(machine, "put motd \"Hello from before the kexec\"")?;
    show(machine, &format!("fill big {mebibytes}M --seed 1"))?;
    narrate(
        "Scratch is memory that is kept for the next kernel. Until then, files borrow what they can of it.",
    );
    show(machine, "ls")?;
    println!();
    narrate(
        "Loading a successor copies the borrowed pages out, so the addresses change. It also preserves",
    );
    narrate("the files, and from then on their pages never move.");
    show(machine, &format!("kexec load {image}"))?;
    look(machine).map(Some)
}

/// Makes hop number `hop` to `image`, and checks the files. That of the first is loaded already.
fn hop_to(machine: &mut Machine, hop: u32, image: &str, before: &Files) -> Result<()> {
    let build = match image {
        CORE => "core",
        TEAL => "teal build",
        _ => "amber build",
    };
    println!();
    narrate(&format!("Hop {hop}: the {build} takes over."));
    if hop > 1 {
        show(machine, &format!("kexec load {image}"))?;
    }
    let start = Instant::now();
    let greeting = show(machine, "kexec exec")?;
    let took = start.elapsed();
    if !greeting.contains(" hop ") {
        show(machine, "uname")?;
    }
    ensure!(machine.hop()? == hop, "the successor does not count {hop} hops");
    ensure!(look(machine)? == *before, "the files have changed or moved");
    narrate(&format!(
        "Same addresses, same checksums. The hop took {:.1} ms.",
        took.as_secs_f64() * 1e3
    ));
    Ok(())
}

/// The part of the tour that needs nothing but KHO.
pub fn play_on_core(machine: &mut Machine, config: &Config) -> Result<()> {
    let Some(before) = begin(machine, config, CORE)? else { return Ok(()) };
    for (hop, image) in [(1, CORE), (2, KERNEL), (3, CORE)] {
        hop_to(machine, hop, image, &before)?;
    }
    println!();
    show(machine, "get motd")?;
    narrate(
        "Three kernels later, one of them the full build, the files lie where the first load has put them.",
    );
    Ok(())
}

pub fn play(machine: &mut Machine, config: &Config) -> Result<()> {
    let Some(before) = begin(machine, config, TEAL)? else { return Ok(()) };
    println!();
    narrate("And a program, which counts. It is not told of what follows.");
    let id = show(machine, "start count")?;
    let mut counted = 0;
    hear_counting(machine, &mut counted)?;

    for (hop, image) in [(1, TEAL), (2, KERNEL), (3, TEAL)] {
        hop_to(machine, hop, image, &before)?;
        hear_counting(machine, &mut counted)?;
    }
    println!();
    show(machine, "get motd")?;
    show(machine, "ps")?;
    narrate(
        "Three kernels later, the files lie where the first load has put them, and the program still counts.",
    );
    let (options, _) = Options::parse(&config.append);
    if options.on_crash == Some(OnCrash::Exit) {
        return show(machine, &format!("kill {}", id.trim())).map(drop);
    }

    println!();
    narrate(
        "Last, an update that goes wrong: the host sends a build that crashes while it starts.",
    );
    let broken = project::read(&machine.images().join(BROKEN))?;
    Link::connect(machine.instance())?.put(BROKEN, broken.len() as u64, &mut &broken[..])?;
    let output = show(machine, &format!("kexec {BROKEN}"))?;
    ensure!(output.contains("recovered from a crash of"), "the broken build has not crashed");
    show(machine, &format!("rm {BROKEN}"))?;
    ensure!(look(machine)? == before, "the files have changed or moved");
    hear_counting(machine, &mut counted)?;
    show(machine, &format!("kill {}", id.trim()))?;
    show(machine, "crash clear")?;
    narrate("The last good kernel has taken over again, with the same files and the same program.");
    Ok(())
}
