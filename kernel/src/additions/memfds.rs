//! Files that go to Linux as memfds, and memfds that come from it.
//!
//! Linux does not know Baton's store, but its Live Update Orchestrator hands memfds over, which are
//! files in RAM too. `baton_luo` describes the same pages in that format, and this module plugs it
//! in.

use alloc::boxed::Box;
use alloc::format;

use anyhow::{Context, Result, anyhow};
use baton_console::Escaped;
use baton_luo::{Memfds, OpenMemfd, SESSION};
use baton_update::Files;
use log::info;
use spin::Once;

use super::crashes;
use crate::cmdline::KnownOption;
use crate::files::{FileSystem, FileView, Opener};
use crate::hooks::{Addition, Moment, Syntax};
use crate::hop::HopData;
use crate::loader::{Load, Plan};
use crate::participants::ByType;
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
    fn join(&self, boot: &mut Boot, _: &HopData, _: &mut ByType) {
        boot.file_systems.insert(0, &FromLinux);
    }

    fn syntax(&self) -> Syntax {
        let options = &[KnownOption { name: "liveupdate", tolerance: 2 }];
        Syntax { commands: COMMANDS, load_flags: &[FLAG], options }
    }

    fn amend_plan(&self, _: &Kernel, load: &Load, plan: &mut Plan) -> Result<()> {
        plan.hop.memfd = load.flags.iter().any(|flag| flag == FLAG);
        Ok(())
    }

    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        match moment {
            Moment::Loaded if kernel.participants().files.is_exported() => {
                info!("the files go to it as the memfds of session {SESSION}");
            }
            // Describing the files takes memory, which has to be counted before the jump.
            Moment::Leaving => kernel.participants_mut().files.stop_putting_off(),
            _ => {}
        }
    }
}

/// Wraps the core's participant for the files in one that can also pass them to and from Linux.
pub fn wrap_files(files: Files) -> Memfds {
    // Adopting a session rewrites the pages that came in. A predecessor that comes back after a
    // crash needs them unchanged, so a kernel that has inherited a safety net adopts nothing. Linux
    // leaves no net, so its sessions are adopted.
    Memfds::new(files, !crashes::is_net_active())
}

/// The files of Linux's sessions that stay in the incoming handover, as `luo/SESSION/TOKEN`.
struct FromLinux;

impl FileSystem for FromLinux {
    fn find(&self, view: FileView<'_>, name: &str) -> Option<Result<Opener>> {
        if let Some(other) = view.files.find_other(name) {
            return Some(Err(anyhow!("it is of the unknown kind {}", Escaped(other.kind()))));
        }
        // Checking a memfd takes time in proportion to its size, so it is done only at the first
        // open.
        let (memfd, checked) = (view.files.find(name)?, Once::new());
        Some(Ok(Box::new(move |incoming| {
            let incoming = incoming.context("no such file")?;
            let check = || OpenMemfd::open(incoming, &memfd).map(|file| file.content());
            Ok(Box::new(OpenMemfd::reopen(incoming, checked.try_call_once(check)?.clone())))
        })))
    }

    fn why_read_only(&self, view: FileView<'_>, name: &str) -> Option<&'static str> {
        if view.files.find_other(name).is_some() {
            return Some(
                "it is a file from Linux, which is read-only; `kho discard` drops them all",
            );
        }
        view.files
            .find(name)
            .and(Some("it is a memfd, which is read-only; `kho discard` drops them all"))
    }
}

fn ls(kernel: &mut Kernel, mut args: Args) -> Result<()> {
    let (of_initrd, of_luo) = (args.flag("--initrd"), args.flag("--luo"));
    args.end()?;
    if of_luo {
        for session in kernel.participants().files.sessions() {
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
