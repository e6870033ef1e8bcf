//! Files that go to Linux as memfds, and memfds that come from it. `baton_luo` does the work.

use alloc::boxed::Box;
use alloc::format;

use anyhow::{Result, bail};
use baton_console::Escaped;
use baton_luo::{Memfds, OpenMemfd, SESSION};
use baton_update::{Files, Handovers};
use log::info;
use spin::Once;

use crate::cmdline::KnownOption;
use crate::files::Unclaimed;
use crate::hooks::{Addition, Moment};
use crate::loader::{Load, Plan};
use crate::participants::Keeper;
use crate::shell::files::{ls_initrd, ls_store, print_row};
use crate::shell::{Args, Command};
use crate::{Boot, Kernel, println};

const FLAG: &str = "--memfd";

const COMMANDS: &[Command] = &[Command {
    name: "ls",
    usage: "[--initrd] [--luo]",
    help: "list files: size, physical address, name",
    run: ls,
}];

pub struct Hooks;

impl Addition for Hooks {
    fn commands(&self, _: &Kernel) -> &'static [Command] {
        COMMANDS
    }

    fn load_flags(&self) -> &'static [&'static str] {
        &[FLAG]
    }

    fn options(&self) -> &'static [KnownOption] {
        &[KnownOption { name: "liveupdate", tolerance: 2 }]
    }

    fn find_file(&self, files: &Memfds, name: &str) -> Option<Unclaimed> {
        if let Some(other) = files.find_other(name) {
            return Some(Unclaimed {
                kind: "file from Linux",
                open: Box::new(move |_| {
                    bail!("it is of the unknown kind {}", Escaped(other.kind()))
                }),
            });
        }
        let memfd = files.find(name)?;
        let checked = Once::new();
        Some(Unclaimed {
            kind: "memfd",
            open: Box::new(move |incoming| {
                let check = || OpenMemfd::open(incoming, &memfd).map(|file| file.content());
                Ok(Box::new(OpenMemfd::reopen(incoming, checked.try_call_once(check)?.clone())))
            }),
        })
    }

    fn amend_plan(&self, _: &Kernel, load: &Load, plan: &mut Plan) -> Result<()> {
        plan.hop.memfd = load.flags.contains(&FLAG);
        Ok(())
    }

    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        match moment {
            Moment::Loaded if kernel.roster().files.is_exported() => {
                info!("the files go to it as the memfds of session {SESSION}");
            }
            // Describing the files takes memory, which has to be counted before the jump.
            Moment::Leaving => kernel.roster_mut().files.stop_putting_off(),
            _ => {}
        }
    }
}

impl Keeper for Memfds {
    fn keep(files: Files, boot: &Boot) -> Self {
        // Adopting a session rewrites what came in. Under a guard the predecessor may need that
        // again, and no Linux leaves a guard.
        let may_adopt = !boot.is_guarded;
        Memfds::new(files, may_adopt)
    }

    fn get(&self) -> &Files {
        self.files()
    }

    fn get_mut(&mut self, handovers: &mut Handovers) -> &mut Files {
        self.change(handovers)
    }
}

fn ls(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let (of_initrd, of_luo) = (args.flag("--initrd"), args.flag("--luo"));
    args.end()?;
    if of_luo {
        for session in kernel.roster().files.sessions() {
            for file in &session.files {
                let token = format!("/{}", file.token);
                print_row(
                    file.size,
                    file.addr,
                    &[b"luo/", session.name(), token.as_bytes()].concat(),
                );
            }
            for file in &session.others {
                let (name, kind) = (Escaped(session.name()), Escaped(file.kind()));
                println!(
                    "{:>12}  {:12}  luo/{name}/{}, of the unknown kind {kind}",
                    "?", "", file.token
                );
            }
        }
    }
    match (of_initrd, of_luo) {
        (true, _) => ls_initrd(kernel),
        (false, true) => Ok(()),
        (false, false) => ls_store(kernel),
    }
}
