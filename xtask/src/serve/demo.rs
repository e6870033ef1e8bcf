//! `demo serve`.

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::clients::Crowd;
use crate::images::{self, BROKEN, TEAL};
use crate::link::Link;
use crate::machine::Machine;
use crate::project::{self, Project};
use crate::qemu::Config;
use crate::terminal::narrate;

pub const NAME: &str = "serve";
pub const SUMMARY: &str = "A web server keeps its network card and its clients through updates.";
const CLIENTS: usize = 16;
/// Between two requests of a client, and between two steps of the demo.
const CLIENT_PAUSE: Duration = Duration::from_millis(20);
const STEP_PAUSE: Duration = Duration::from_secs(1);

pub fn play(project: &Project) -> Result<()> {
    images::build_standard(project)?;
    let mut config = Config::from_flags("--cpus 2")?;
    super::equip(project, &mut config)?;
    let mut machine = Machine::boot(project, &config)?;
    println!("{}", machine.boot_log);

    narrate("The program `serve` drives the network card itself. The kernel has no driver for it.");
    let address = super::start(&mut machine)?;
    show(&mut machine, "devices")?;
    narrate(&format!("{CLIENTS} clients connect to http://{address}/, and ask again and again."));
    let crowd = Crowd::gather(address, CLIENTS, CLIENT_PAUSE)?;
    for (image, story) in [
        (TEAL, "The host pushes a good kernel."),
        (BROKEN, "Then it pushes one that crashes while it starts."),
    ] {
        thread::sleep(STEP_PAUSE);
        narrate(story);
        push(project, &mut machine, image)?;
    }
    thread::sleep(STEP_PAUSE);
    show(&mut machine, "devices")?;

    let seen = crowd.disperse()?;
    narrate("What the clients saw, each on the connection that it opened at the start:");
    let longest = seen.longest.as_millis();
    println!("{} requests, none failed; the longest took {longest} ms", seen.requests);
    for kernel in &seen.kernels {
        println!("answered under {kernel}");
    }
    ensure!(seen.kernels.len() > 1, "the demo expected them to see the kernel change");
    machine.run("crash clear")?;
    machine.shut_down()
}

fn show(machine: &mut Machine, line: &str) -> Result<()> {
    println!("{}{line}", machine.prompt);
    println!("{}", machine.run(line)?);
    Ok(())
}

fn push(project: &Project, machine: &mut Machine, name: &str) -> Result<()> {
    let image = project::read(&project.dist.join(name))?;
    let mut link = Link::connect(machine.instance())?;
    link.put(name, image.len() as u64, &mut &image[..])?;
    link.kexec(name)?;
    println!("{}", machine.wait_for_prompt()?.trim_start());
    Ok(())
}
