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
//! | `participant`, `planner` | what keeps the plan and the ledger up to date while a kernel runs |
//! | `inherit`, `origin` | what a starting kernel does with the net that it finds |
//! | `watchdog`, `policy` | what counts as a hang, and what a crash leads to |

mod commands;
pub mod for_others;
mod inherit;
mod net;
mod origin;
mod participant;
mod planner;
mod policy;
mod watchdog;

use alloc::boxed::Box;
use core::arch::asm;
use core::fmt::{Display, Write};

use anyhow::Result;
use baton_recovery::Crash;
use baton_update::{Handovers, Hop};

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
use crate::{Kernel, Origin, println};

pub struct Hooks;

impl Addition for Hooks {
    fn entered(&self, hop: &mut HopData) -> Option<Box<dyn Origin>> {
        let Some(net) = Net::active() else { return Some(Box::new(WithoutNet)) };
        watchdog::listen(net);
        let start = inherit::report_crash(net);
        if start != Start::Ordinary {
            hop.crash_time = Some(net.crash().time);
        }
        // SAFETY: a kernel is entered once.
        Some(Box::new(FromNet::new(unsafe { Inherited::new(net, start) })))
    }

    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        let Some(recovery) = kernel.participants().additions.get::<Recovery>() else { return };
        match moment {
            // A net that this kernel has built becomes active only when the start is complete, so
            // the rest of the start must not be put off.
            Moment::Started if Net::active().is_none() => kernel.update.begin(),
            Moment::Script => recovery.policy.before_script(),
            Moment::Prompt => {
                if recovery.start == Start::Recovery && kernel.handovers().refusal().is_none() {
                    let crash = recovery.net().crash();
                    let release = crash.kernel.manifest.release();
                    println!("recovered from a crash of {release}: {}", crash.cause());
                }
                recovery.policy.before_first_prompt();
            }
            // The watchdog treats the work that the start has put off as part of the start.
            Moment::Request if kernel.update.is_starting() => {}
            Moment::Request => recovery.policy.at_work_for_user(),
            Moment::Idle => recovery.policy.at_work(),
            Moment::Loaded => copy_successor(kernel),
            Moment::Started | Moment::Waiting { .. } | Moment::Leaving => {}
        }
    }

    fn amend_plan(&self, kernel: &Kernel, _: &Load, plan: &mut Plan) -> Result<()> {
        let recovery = kernel.participants().additions.get::<Recovery>();
        // If the successor crashes, the fallback image is copied to the successor's place. So that
        // place has to be large enough for both.
        if let Some(way_back) = recovery.and_then(|recovery| recovery.way_back_from(&plan.hop)) {
            plan.hop.image.widen(way_back.footprint);
        }
        Ok(())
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
        Syntax { commands: commands::COMMANDS, options, ..Syntax::default() }
    }
}

/// Keeps an untouched copy of the successor that has just been loaded.
fn copy_successor(kernel: &mut Kernel) {
    let copy = kernel.update.loaded().and_then(|(_, hop)| {
        let recovery = kernel.participants().additions.get::<Recovery>()?;
        recovery.copy_of_successor(kernel, hop)
    });
    if let Some(recovery) = kernel.participants_mut().additions.get_mut::<Recovery>() {
        recovery.successor = copy;
    }
}
