//! Recovery: when a kernel crashes, the last good one takes over with the same data.
//!
//! A live update is a risk if a bad successor ends the machine, and all preserved data with it. So
//! a *safety net* passes from kernel to kernel: a piece of low memory with a trap handler, a *plan*
//! that says which image to start after a crash, and a *ledger* that says where the data is.
//! `baton_recovery` has the parts that need no CPU, and this module plugs them into the kernel.
//!
//! | module | has |
//! | --- | --- |
//! | `net`, `handler.s` | the safety net and its trap handler, which pass from kernel to kernel |
//! | `participant`, `planner`, `plans` | what keeps the plan and the ledger up to date while a kernel runs |
//! | `inherit`, `origin` | what a starting kernel does with the net that it finds |
//! | `watchdog`, `policy`, `extension` | what counts as a hang, and what a crash leads to |
//! | `load`, `formats`, `own_image` | what a load checks, so that there is a way back |
//! | `trial`, `rollback` | when a kernel counts as good, and the way back to the last one that did |

mod commands;
mod extension;
pub mod for_others;
mod formats;
mod inherit;
mod load;
mod net;
mod origin;
mod own_image;
mod participant;
mod planner;
mod plans;
mod policy;
mod rollback;
mod trial;
mod watchdog;

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use core::arch::asm;
use core::fmt::{Display, Write};

use anyhow::Result;
use baton_boot::Manifest;
use baton_recovery::{Crash, ImageCopy, Reason, Rollback};
use baton_update::{Handovers, Hop};
use log::{info, warn};

use self::formats::can_take_over;
use self::inherit::{Inherited, Start};
use self::net::Net;
use self::origin::{FromNet, WithoutNet};
use self::participant::Recovery;
use crate::arch::trap::ResidentTables;
use crate::cmdline::KnownOption;
use crate::hooks::{Addition, Moment, Syntax};
use crate::hop::HopData;
use crate::loader::{Load, Plan, Successor};
use crate::participants::ByType;
use crate::{Boot, Kernel, Origin, println};

pub struct Hooks;

impl Addition for Hooks {
    fn entered(&self, hop: &mut HopData) -> Option<Box<dyn Origin>> {
        let Some(net) = Net::active() else { return Some(Box::new(WithoutNet)) };
        watchdog::listen(net);
        // SAFETY: a kernel is entered once.
        let inherited = unsafe { Inherited::new(net) };
        if inherited.start != Start::Ordinary {
            hop.crash_time = Some(net.crash().time);
        }
        watchdog::set_deadline(net, inherited.standing.deadline());
        Some(Box::new(FromNet::new(inherited)))
    }

    fn join(&self, boot: &mut Boot, _: &HopData, _: &mut ByType) {
        extension::wrap_commands(&mut boot.extension);
        boot.file_systems.insert(0, &rollback::GoodKernelFile);
    }

    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        let Some(recovery) = recovery(kernel) else { return };
        match moment {
            // A net that this kernel has built becomes active only when the start is complete, so
            // the rest of the start must not be put off.
            Moment::Started if Net::active().is_none() => kernel.update.begin(),
            Moment::Script => recovery.policy.before_script(),
            Moment::Prompt => {
                greet(kernel, recovery);
                recovery.policy.before_first_prompt();
            }
            // The watchdog treats the work that the start has put off as part of the start.
            Moment::Request if kernel.update.is_starting() => {}
            Moment::Request => {
                recovery.policy.at_work_for_user();
                trial::review(kernel, false);
            }
            Moment::Idle => {
                recovery.policy.at_work();
                watchdog::revive(recovery.net());
                trial::review(kernel, true);
            }
            Moment::Loaded => load::after_load(kernel),
            Moment::Started | Moment::Waiting { .. } | Moment::Leaving => {}
        }
    }

    fn amend_plan(&self, kernel: &Kernel, load: &Load, plan: &mut Plan) -> Result<()> {
        load::amend_plan(kernel, load, &mut plan.hop)
    }

    fn before_jump(
        &self,
        participants: &mut ByType,
        handovers: &Handovers,
        hop: &Hop,
        successor: &Successor,
    ) -> Option<ResidentTables> {
        participants.get_mut::<Recovery>()?.before_jump(handovers, hop, successor)
    }

    fn on_panic(&self, message: &dyn Display) {
        let Some(net) = Net::active() else { return };
        // SAFETY: the trap handler takes over, and does not return.
        unsafe {
            let record = &mut net.crash_mut().message;
            record.clear();
            let _ = write!(record, "{message}");
            asm!("int {}", const Crash::PANIC, options(noreturn));
        }
    }

    fn syntax(&self) -> Syntax {
        let options = &[
            KnownOption { name: "on_crash", tolerance: 1 },
            KnownOption { name: "watchdog", tolerance: 1 },
        ];
        Syntax { commands: commands::COMMANDS, load_flags: &[load::TRIAL_FLAG], options }
    }
}

/// The participant, unless there has been no room for a net.
fn recovery(kernel: &Kernel) -> Option<&Recovery> {
    kernel.participants().additions.get()
}

fn recovery_mut(kernel: &mut Kernel) -> Option<&mut Recovery> {
    kernel.participants_mut().additions.get_mut()
}

/// Tells the user how this kernel has come to run, and whether there is a way back from it.
fn greet(kernel: &Kernel, recovery: &Recovery) {
    if recovery.start == Start::Recovery && kernel.handovers().refusal().is_none() {
        if let Some(Rollback { from, reason: reason @ Reason::TrialEnded }) = recovery.rollback {
            warn!("{} has been given up, because {reason}", name_in(&from));
        }
        let crash = recovery.net().crash();
        let release = crash.kernel.manifest.release();
        println!("recovered from a crash of {release}: {}", crash.cause());
    }
    let kernels = &recovery.kernels;
    if kernels.standing.deadline().is_some() {
        info!("this kernel is {}", trial::describe(recovery));
    }
    // A released predecessor does not say this at the load.
    if let Some(previous) = &kernels.previous
        && !can_take_over(&previous.image, recovery.room)
    {
        let name = name_of(&previous.image);
        warn!("{name} cannot take over after a crash: it cannot read all that this kernel writes");
    }
}

/// A kernel's release and build id, as `uname` has them.
fn name_in(manifest: &Manifest) -> String {
    format!("{} build {:08x}", manifest.release(), manifest.build_id())
}

fn name_of(image: &ImageCopy) -> String {
    image.manifest().as_ref().map_or_else(|| "an unnamed kernel".into(), name_in)
}
