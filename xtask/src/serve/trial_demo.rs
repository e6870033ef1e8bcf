//! `demo trial`.

use std::thread;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::clients::Crowd;
use crate::images::{self, FLAWED, TEAL};
use crate::link::update::Target;
use crate::link::{Ending, Link};
use crate::machine::Machine;
use crate::project::{self, Project};
use crate::qemu::Config;
use crate::shell::pattern_crc;
use crate::terminal::narrate;

pub const NAME: &str = "trial";
pub const SUMMARY: &str =
    "Updates on trial under load: a good one, a wrong one, and one that hangs.";
const CLIENTS: usize = 16;
const CLIENT_PAUSE: Duration = Duration::from_millis(20);
const STEP_PAUSE: Duration = Duration::from_secs(1);
const DATA_SIZE: u64 = 1 << 20;

/// One update of the demo.
struct Update<'a> {
    story: &'a str,
    name: &'a str,
    image: &'a [u8],
    seconds: u32,
    /// The check runs this command, and looks for this text in its output.
    line: &'a str,
    expected: &'a str,
    is_good: bool,
}

pub fn play(project: &Project) -> Result<()> {
    images::build_standard(project)?;
    let (teal, flawed) = (project::read(&project.dist.join(TEAL))?, images::build_flawed(project)?);
    let mut config = Config::from_flags("--cpus 2")?;
    super::equip(project, &mut config)?;
    let mut machine = Machine::boot(project, &config)?;
    println!("{}", machine.boot_log);
    machine.run(&format!("fill data {DATA_SIZE}"))?;
    let address = super::start(&mut machine)?;
    narrate(&format!("{CLIENTS} clients connect to http://{address}/, and ask again and again."));
    let crowd = Crowd::gather(address, CLIENTS, CLIENT_PAUSE)?;

    let good = Update {
        story: "The host pushes a good kernel on trial, and checks the sum of a file.",
        name: TEAL,
        image: &teal,
        seconds: 60,
        line: "sum data",
        expected: &format!("{:08x}", pattern_crc(DATA_SIZE, 0)),
        is_good: true,
    };
    let wrong = Update {
        story: "The next kernel starts well, but gives a wrong sum.",
        name: FLAWED,
        image: &flawed,
        is_good: false,
        ..good
    };
    let hanging = Update {
        story: "This time the check asks for the free memory, and the kernel hangs for good.",
        seconds: 5,
        line: "mem",
        expected: "free",
        ..wrong
    };
    for update in [good, wrong, hanging] {
        thread::sleep(STEP_PAUSE);
        push(&mut machine, &update)?;
    }

    let seen = crowd.disperse()?;
    narrate("What the clients saw, each on the connection that it opened at the start:");
    let longest = seen.longest.as_millis();
    println!("{} requests, none failed; the longest took {longest} ms", seen.requests);
    for kernel in &seen.kernels {
        println!("answered under {kernel}");
    }
    machine.run("crash clear")?;
    machine.shut_down()
}

fn push(machine: &mut Machine, update: &Update<'_>) -> Result<()> {
    let Update { name, image, seconds, line, expected, .. } = *update;
    narrate(update.story);
    println!(
        "$ cargo xtask push --exec {name} --trial {seconds} --check 'cargo xtask shell {line} | grep {expected}'"
    );
    let target = Target { instance: machine.instance(), dist: machine.images() };
    Link::connect(target.instance)?.put(name, image.len() as u64, &mut &image[..])?;
    let check = || {
        let mut output = Vec::new();
        let ending = Link::connect(target.instance)?.run_line(line, &mut output)?;
        let output = String::from_utf8_lossy(&output);
        print!("{output}");
        ensure!(matches!(ending, Ending::Done), "the check has got no answer");
        ensure!(output.contains(expected), "the check has got a wrong answer");
        Ok(())
    };
    match target.update(name, Some(seconds), Some(&check)) {
        Ok(()) => ensure!(update.is_good, "the demo expected the update to be taken back"),
        Err(cause) if update.is_good => bail!("the demo expected the update to stay: {cause:#}"),
        Err(cause) => println!("error: {cause:#}"),
    }
    for _ in 0..if update.is_good { 1 } else { 2 } {
        machine.wait_for_prompt()?;
    }
    let status = machine.run("status")?;
    println!("{}status\n{status}", machine.prompt);
    ensure!(
        status.lines().take(1).any(|line| line.contains("teal build")),
        "the demo expected the teal kernel"
    );
    Ok(())
}
