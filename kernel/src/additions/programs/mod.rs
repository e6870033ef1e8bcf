//! Running Linux programs that go on through a hop.
//!
//! `baton_programs` keeps programs in preserved memory and answers their system calls, but it
//! cannot touch the hardware. This module supplies the rest: the code that enters a program, the
//! other CPUs, the console and the files.
//!
//! The kernel stays on one CPU, and answers system calls while its shell is idle and in the pauses of
//! long commands. Programs run on
//! the other CPUs. Only if the machine has no other do they run on the kernel's, with interrupts
//! on.

mod commands;
pub mod compaction;
mod cpus;
mod loader;
mod lost;
mod output;
mod runner;
mod services;
mod turns;
mod vdso;

use alloc::boxed::Box;
use core::any::Any;
use core::cell::Cell;
use core::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, ensure};
use baton_kho::Outgoing;
use baton_programs::format::{ADDRESS, NAME, Table};
use baton_programs::{Driver, Programs, Userspace};
use baton_update::{Handovers, Hop, Participant};

use self::loader::SlicingLoader;
use self::services::{FileCache, Services};
use super::crashes;
use super::pc::rtc;
use crate::arch::trap::ResidentTables;
use crate::arch::{apic, clock, paging};
use crate::files::FileView;
use crate::hooks::{Addition, Moment, Syntax};
use crate::hop::HopData;
use crate::loader::{Load, Plan, Successor};
use crate::participants::ByType;
use crate::pause::Paused;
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
        participants.0.push(Box::new(Local {
            are_cpus_in_doubt,
            files: FileCache::default(),
            hops: 0.into(),
        }));
    }

    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        match moment {
            Moment::Started => {
                local(kernel).hops.set(kernel.participants().hop.count);
                if local(kernel).are_cpus_in_doubt {
                    revive_cpus(kernel);
                }
            }
            Moment::Request => {
                local(kernel).files.clear();
                stamp_files_if_watched(kernel);
            }
            Moment::Waiting { is_typing } if programs(kernel).list().next().is_some() => {
                let is_busy = with_programs(kernel, |programs, outgoing, services| {
                    services.is_typing = is_typing;
                    Ok(turns::step(programs, outgoing, services))
                });
                kernel.is_busy |= matches!(is_busy, Ok(Some(true)));
            }
            Moment::Idle => {
                stamp_files_if_watched(kernel);
                lost::look(kernel);
            }
            _ => {}
        }
    }

    fn in_pause(&self, paused: &mut Paused<'_>) {
        turns::in_pause(&mut || {
            let (programs, mut services) = open(paused.additions, paused.view);
            // Programs cannot run on this CPU in the middle of a command, and an old runner has to
            // be replaced before any trap is answered.
            let has_cpus = programs.region()?.other_cpus().next().is_some();
            (has_cpus && !programs.has_old_runner()).then_some(())?;
            // The output of programs would break up that of the command.
            services.is_typing = true;
            turns::step(programs, paused.outgoing.as_deref_mut()?, &mut services)
        });
    }

    fn amend_plan(&self, kernel: &Kernel, load: &Load, plan: &mut Plan) -> Result<()> {
        if programs(kernel).region().is_some()
            && let Some(loader) = SlicingLoader::new(kernel, load, &plan.hop)?
        {
            plan.loader = Box::new(loader);
        }
        Ok(())
    }

    fn before_jump(
        &self,
        participants: &mut ByType,
        _: &Handovers,
        _: &Hop,
        successor: &Successor,
    ) -> Option<ResidentTables> {
        let region = participants.get::<Userspace>()?.programs.region()?;
        turns::stop_waiting(region);
        if !successor.inherits_initrd {
            let now = clock::between(0, clock::now()).as_nanos() as u64;
            region.additions().initrd_time.store(now, SeqCst);
        }
        None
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
    hops: Cell<u32>,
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
    let view = FileView { files: &participants.files, incoming, boot: kernel.boot, pause: &|| {} };
    let (programs, mut services) = open(&mut participants.additions, view);
    if programs.has_old_runner() {
        programs.renew_runner(outgoing, &runner::install)?;
        cpus::start(programs.region().context("there is no table")?, &kernel.boot.params);
    }
    act(programs, outgoing, &mut services)
}

/// Finds the programs among the `additions`, and puts the kernel's services for them together.
fn open<'a>(additions: &'a mut ByType, view: FileView<'a>) -> (&'a mut Programs, Services<'a>) {
    let mut joined = additions.0.iter_mut().map(|it| &mut **it as &mut dyn Any);
    // `join` has added the two in this order.
    let Userspace { programs, driver, .. } =
        joined.find_map(<dyn Any>::downcast_mut).expect(JOINED);
    let local: &mut Local = joined.find_map(<dyn Any>::downcast_mut).expect(JOINED);
    let services = Services {
        view,
        cache: &local.files,
        driver: driver.as_deref_mut().map(|driver| driver as &mut dyn Driver),
        hops: local.hops.get(),
        initrd_time: programs.region().map_or(0, |it| it.additions().initrd_time.load(SeqCst)),
        is_typing: false,
    };
    (programs, services)
}

/// Makes the store stamp the files that are written, for as long as there is a program that could
/// have seen an earlier file of the same name.
fn stamp_files_if_watched(kernel: &mut Kernel) {
    let is_watched =
        programs(kernel).list().next().is_some() || kernel.handovers().has_unclaimed(NAME);
    if kernel.store().stamps_files() != is_watched {
        let clock = is_watched.then_some(services::stamp_now as fn() -> u64);
        kernel.participants_mut().files.store_mut().stamp_files(clock);
    }
}

/// Starts the file that is the first of `args`, and returns the program's id.
fn start(kernel: &mut Kernel, args: &[&str]) -> Result<u64> {
    let has_others = kernel.handovers().has_unclaimed(NAME);
    ensure!(!has_others, "the programs that came in were refused: `kho discard` ends them");
    if programs(kernel).region().is_none() {
        kernel.update.begin();
        compaction::free_a_block(kernel, size_of::<Table>() as u64);
    }
    let firmware = &kernel.boot.params;
    with_programs(kernel, |programs, outgoing, services| {
        let (view, is_first) = (services.view, programs.region().is_none());
        let file = view.open(args[0])?;
        if is_first {
            let levels = if paging::mode().five_levels { 5 } else { 4 };
            let region = programs.open(outgoing, levels, apic::page(), &runner::install)?;
            let uptime = clock::between(0, clock::now());
            region.shared().ticks_per_ms.store(clock::ticks_per_ms(), SeqCst);
            let now = rtc::unix_time().unwrap_or_else(|| {
                log::warn!("programs are told that it is 1970: no real-time clock has the date");
                uptime
            });
            region.shared().epoch.store(now.saturating_sub(uptime).as_nanos() as u64, SeqCst);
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
