//! Running Linux programs that go on through a hop.
//!
//! `baton_programs` keeps programs in preserved memory and answers their system calls, but it
//! cannot touch the hardware. This module supplies the rest: the code that enters a program, the
//! other CPUs, the console and the files.
//!
//! The kernel stays on one CPU, and answers system calls while its shell is idle. Programs run on
//! the other CPUs. Only if the machine has no other do they run on the kernel's, with interrupts
//! on.

mod commands;
mod cpus;
mod lost;
mod output;
mod runner;
mod services;
mod turns;
mod vdso;

use alloc::boxed::Box;
use core::any::Any;
use core::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, ensure};
use baton_kho::Outgoing;
use baton_programs::format::{ADDRESS, NAME};
use baton_programs::{Driver, Programs, Userspace};
use baton_update::Participant;

use self::services::{FileCache, Services};
use super::crashes;
use super::pc::rtc;
use crate::arch::{apic, clock, paging};
use crate::files::FileView;
use crate::hooks::{Addition, Moment, Syntax};
use crate::hop::HopData;
use crate::participants::ByType;
use crate::vmalloc::VMALLOC_END;
use crate::{Boot, Kernel};

const _: () = assert!(VMALLOC_END <= ADDRESS, "the runner is mapped into the kernel's tables too");

pub struct Hooks;

impl Addition for Hooks {
    fn join(&self, boot: &mut Boot, hop: &HopData, participants: &mut ByType) {
        let programs = Programs::new(hop.crash_time.is_none(), cpus::stop);
        participants.0.push(Box::new(Userspace::new(programs, super::driver(boot))));
        // A predecessor stops the other CPUs only for a kernel that cannot adopt programs. Among
        // the released kernels, those are also the ones that leave no safety net. So if a net is
        // active, the CPUs are still running.
        let are_cpus_in_doubt = !crashes::is_net_active();
        participants.0.push(Box::new(Local { are_cpus_in_doubt, files: FileCache::default() }));
    }

    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        match moment {
            Moment::Started if local(kernel).are_cpus_in_doubt => revive_cpus(kernel),
            Moment::Request => local(kernel).files.clear(),
            Moment::Waiting { is_typing } if programs(kernel).list().next().is_some() => {
                let is_busy = with_programs(kernel, |programs, outgoing, services| {
                    services.is_typing = is_typing;
                    Ok(turns::step(programs, outgoing, services))
                });
                kernel.is_busy |= matches!(is_busy, Ok(Some(true)));
            }
            Moment::Idle => lost::look(kernel),
            _ => {}
        }
    }

    fn take_output(&self, bytes: &[u8]) -> bool {
        output::note(bytes);
        false
    }

    fn syntax(&self) -> Syntax {
        Syntax { commands: commands::COMMANDS, ..Syntax::default() }
    }
}

/// The state about programs that is not handed over. It is a participant only so that the hooks can
/// find it in the kernel.
struct Local {
    /// Whether an earlier kernel may have stopped the CPUs that run the programs which came in.
    are_cpus_in_doubt: bool,
    files: FileCache,
}

impl Participant for Local {}

const JOINED: &str = "it joins every kernel";

fn local(kernel: &Kernel) -> &Local {
    kernel.participants().additions.get().expect(JOINED)
}

pub fn userspace(kernel: &Kernel) -> &Userspace {
    kernel.participants().additions.get().expect(JOINED)
}

fn programs(kernel: &Kernel) -> &Programs {
    &userspace(kernel).programs
}

/// Calls `act` with the programs, the handover that they are preserved in, and the kernel's
/// services.
fn with_programs<T>(
    kernel: &mut Kernel,
    act: impl FnOnce(&mut Programs, &mut Outgoing, &mut Services<'_>) -> Result<T>,
) -> Result<T> {
    // This kernel may change the programs only from the end of its start on. Until then a crash
    // brings back the predecessor, which has to find them as it has left them.
    kernel.update.begin();
    crashes::note_work(kernel);
    let (participants, handovers) = kernel.update.change();
    handovers.make_outgoing()?;
    let (outgoing, incoming) = handovers.sides();
    let outgoing = outgoing.context("there is no handover")?;
    let mut joined = participants.additions.0.iter_mut().map(|it| &mut **it as &mut dyn Any);
    // `join` has added the two in this order.
    let Userspace { programs, driver, .. } =
        joined.find_map(<dyn Any>::downcast_mut).expect(JOINED);
    let local: &mut Local = joined.find_map(<dyn Any>::downcast_mut).expect(JOINED);
    if programs.has_old_runner() {
        programs.renew_runner(outgoing, &runner::install)?;
        cpus::start(programs.region().context("there is no table")?, &kernel.boot.params);
    }
    let mut services = Services {
        view: FileView { files: &participants.files, incoming, boot: kernel.boot },
        cache: &local.files,
        driver: driver.as_deref_mut().map(|driver| driver as &mut dyn Driver),
        hops: participants.hop.count,
        is_typing: false,
    };
    act(programs, outgoing, &mut services)
}

/// Starts the file that is the first of `args`, and returns the program's id.
fn start(kernel: &mut Kernel, args: &[&str]) -> Result<u64> {
    let has_others = kernel.handovers().has_unclaimed(NAME);
    ensure!(!has_others, "the programs that came in were refused: `kho discard` ends them");
    let firmware = &kernel.boot.params;
    with_programs(kernel, |programs, outgoing, services| {
        let (view, is_first) = (services.view, programs.region().is_none());
        let file = view.open(args[0])?;
        if is_first {
            let levels = if paging::mode().five_levels { 5 } else { 4 };
            let region = programs.open(outgoing, levels, apic::page(), &runner::install)?;
            let uptime = clock::between(0, clock::now());
            region.shared().ticks_per_ms.store(clock::ticks_per_ms(), SeqCst);
            region
                .shared()
                .epoch
                .store(rtc::unix_time().saturating_sub(uptime).as_nanos() as u64, SeqCst);
            cpus::start(region, firmware);
        }
        let outcome = programs.start(outgoing, services, &*file, args);
        if outcome.is_err() {
            programs.close_if_empty(outgoing);
        } else if let Some(region) = programs.region() {
            cpus::wake(region);
        }
        outcome
    })
}

/// Starts the other CPUs again if they have been stopped for a kernel that could only relay the
/// programs.
fn revive_cpus(kernel: &mut Kernel) {
    if programs(kernel).list().next().is_none() {
        return;
    }
    kernel.update.begin();
    let programs = programs(kernel);
    if let Some(region) = programs.region().filter(|region| !cpus::are_alive(region)) {
        cpus::stop(None);
        region.shared().other_cpus.store(0, SeqCst);
        programs.abandon_cut_off();
        cpus::start(region, &kernel.boot.params);
    }
}

/// Ends a program if it is still running, and frees its slot.
fn remove(kernel: &mut Kernel, id: u64) -> Result<()> {
    let firmware = &kernel.boot.params;
    with_programs(kernel, |programs, outgoing, services| {
        let mut outcome = Ok(false);
        cpus::wait_until(lost::PATIENCE, &mut || {
            outcome = programs.remove(id, outgoing, services);
            !matches!(outcome, Ok(false))
        });
        if !outcome? {
            lost::restart_cpus(programs, firmware);
            let is_removed = programs.remove(id, outgoing, services)?;
            ensure!(is_removed, "the CPU that runs program {id} does not answer");
        }
        Ok(())
    })
}
