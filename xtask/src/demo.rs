//! The verb `demo`. Each demo but `hobby`, `serve` and `trial` is a shell script whose comments are its narration.
//!
//! Four kinds of comment are for this player:
//!
//! - `#! FLAGS` gives the machine, in the flags of `run`;
//! - `#= TEXT` has to appear in the output of the command before it;
//! - `#> TEXT` waits until a program has printed that;
//! - `#~ OLD NEW` has the host change some text in the root FDT, behind the kernel's back.

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;

use crate::images::BROKEN;
use crate::inspect::Dump;
use crate::machine::Machine;
use crate::project::{self, Project};
use crate::qemu::Config;
use crate::serve::trial_demo;
use crate::terminal::narrate;
use crate::{hobby, images, inspect, linux, serve};

/// The first line of each script says what it teaches.
pub const DEMOS: [(&str, &str); 8] = [
    ("scratch", include_str!("../../demos/scratch.baton")),
    ("numa", include_str!("../../demos/numa.baton")),
    ("vmalloc", include_str!("../../demos/vmalloc.baton")),
    ("rescue", include_str!("../../demos/rescue.baton")),
    ("rollback", include_str!("../../demos/rollback.baton")),
    ("programs", include_str!("../../demos/programs.baton")),
    ("chain", include_str!("../../demos/chain.baton")),
    ("linux", include_str!("../../demos/linux.baton")),
];

/// A demo that takes more than the shell.
pub struct Coded {
    name: &'static str,
    summary: &'static str,
    play: fn(&Project) -> Result<()>,
}

pub const CODED: [Coded; 3] = [
    Coded { name: serve::demo::NAME, summary: serve::demo::SUMMARY, play: serve::demo::play },
    Coded { name: trial_demo::NAME, summary: trial_demo::SUMMARY, play: trial_demo::play },
    Coded { name: hobby::DEMO, summary: hobby::SUMMARY, play: hobby::demo },
];

#[derive(clap::Args)]
pub struct Options {
    /// The demo to play; without one, list them
    #[arg(value_parser = names())]
    pub name: Option<String>,
    #[command(flatten)]
    pub peer: linux::Choice,
}

fn names() -> PossibleValuesParser {
    let scripts = DEMOS.map(|(name, _)| name);
    [&scripts[..], &CODED.map(|demo| demo.name)].concat().into()
}

pub fn run(project: &Project, options: &Options) -> Result<()> {
    if let Some(demo) = CODED.iter().find(|demo| options.name.as_deref() == Some(demo.name)) {
        return (demo.play)(project);
    }
    let Some((name, script)) =
        DEMOS.into_iter().find(|(name, _)| options.name.as_deref() == Some(name))
    else {
        for (name, script) in DEMOS {
            println!("{name:9}{}", script.lines().next().unwrap_or("").trim_start_matches("# "));
        }
        for Coded { name, summary, .. } in CODED {
            println!("{name:9}{summary}");
        }
        return Ok(());
    };
    images::build_standard(project)?;
    let mut config =
        Config::from_flags(script.lines().find_map(|line| line.strip_prefix("#! ")).unwrap_or(""))?;
    config.ram_file = script.contains("\n#~ ");
    if script.contains(BROKEN) {
        let broken = project::read(&project.dist.join(BROKEN))?;
        config.initrd = Some(images::initrd_with(project, &[(BROKEN, &broken)])?);
    }
    if name == "linux" {
        project.root()?;
        linux::Peer::new(project, &options.peer.image(project)?)?.equip(&mut config, true);
    }
    let mut machine = Machine::boot(project, &config)?;
    println!("{}", machine.boot_log);
    play(&mut machine, script)?;
    machine.shut_down()
}

fn play(machine: &mut Machine, script: &str) -> Result<()> {
    let mut output = String::new();
    let mut lines = script.lines().peekable();
    while let Some(line) = lines.next() {
        match line.split_once(' ').unwrap_or((line, "")) {
            ("", _) => println!(),
            ("#!", _) => {}
            ("#", text) => narrate(text),
            ("#=", text) => ensure!(output.contains(text), "the demo expected {text:?}"),
            ("#>", text) => {
                machine.await_aside(text)?;
                print!("{}", std::mem::take(&mut machine.aside));
            }
            ("#~", change) => rewrite_fdt(machine, change)?,
            _ => {
                println!("{}{line}", machine.prompt);
                let may_fail = lines.peek().is_some_and(|next| next.starts_with("#= error: "));
                output = if may_fail { machine.command(line)? } else { machine.run(line)? };
                print!("{}{output}", std::mem::take(&mut machine.aside));
            }
        }
    }
    Ok(())
}

fn rewrite_fdt(machine: &Machine, change: &str) -> Result<()> {
    let (old, new) = change.split_once(' ').context("expected #~ OLD NEW")?;
    let ram = Dump::shared_ram(machine.instance())?;
    let fdt = inspect::newest(&ram)?.fdt_addr;
    let mut page = [0; 4096];
    ram.read(fdt, &mut page)?;
    let at = memchr::memmem::find(&page, old.as_bytes())
        .with_context(|| format!("the FDT has no {old:?}"))?;
    ram.write(fdt + at as u64, new.as_bytes())
}
