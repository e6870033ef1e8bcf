//! Recovery: a kernel that crashes gives way to the last good one.
//!
//! | module | is |
//! | --- | --- |
//! | `net`, `handler.s` | the safety net and its trap handler, which pass from kernel to kernel |
//! | `participant`, `planner` | what keeps the net true while a kernel runs |
//! | `inherit`, `boot` | the other side: what a kernel that starts makes of the net |
//! | `watchdog`, `policy` | what counts as a hang, and what a crash leads to |

mod boot;
mod commands;
mod inherit;
mod net;
mod participant;
mod planner;
mod policy;
mod watchdog;

use alloc::boxed::Box;
use core::arch::asm;
use core::fmt::{Display, Write};
use core::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use baton_recovery::Crash;
use baton_update::Participant;

use self::inherit::Start;
use self::net::Net;
use self::participant::Recovery;
use crate::arch::trap::Guard;
use crate::boot::{Boot, Builder, Started};
use crate::cmdline::KnownOption;
use crate::files::Shelves;
use crate::hooks::{Addition, Moment};
use crate::hop::HopData;
use crate::loader::{Departure, Load, Plan};
use crate::shell::Command;
use crate::{Kernel, println};

pub struct Hooks;

impl Addition for Hooks {
    fn entered(&self, hop: &mut HopData) -> Option<Guard> {
        let net = Net::active()?;
        watchdog::listen(net);
        if inherit::report_crash(net) != Start::Ordinary {
            hop.cut_off_time = Some(net.crash().time);
        }
        Some(net.guard())
    }

    fn start_memory(&self, builder: &mut Builder<'_>) -> Option<Started> {
        Some(boot::start_memory(builder))
    }

    fn participant(&self, boot: &'static Boot, _: &HopData) -> Option<Box<dyn Participant>> {
        Some(Box::new(Recovery::new(boot::ESTATE.lock().take()?, boot)))
    }

    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        let Some(recovery) = kernel.roster().additions.get::<Recovery>() else { return };
        match moment {
            // A net that this kernel has built catches nothing before the end of the start.
            Moment::Started if !kernel.boot.is_guarded => kernel.update.begin(),
            Moment::Script => recovery.policy.before_script(),
            Moment::Prompt => {
                if Start::get() == Start::Recovery && kernel.handovers().refusal().is_none() {
                    let crash = recovery.net().crash();
                    let release = crash.kernel.manifest.release();
                    println!("recovered from a crash of {release}: {}", crash.cause());
                }
                recovery.policy.before_first_prompt();
            }
            // The work that the start has put off is watched as part of it.
            Moment::Request if kernel.update.is_starting() => {}
            Moment::Request => recovery.policy.at_work_for_user(),
            Moment::Chore | Moment::Idle => recovery.policy.at_work(),
            Moment::Loaded => copy_successor(kernel),
            Moment::Started | Moment::Leaving => {}
        }
    }

    fn amend_plan(&self, kernel: &Kernel, _: &Load, plan: &mut Plan) -> Result<()> {
        let recovery = kernel.roster().additions.get::<Recovery>();
        // The image that would take the successor's place has to fit there too.
        if let Some(way_back) = recovery.and_then(|recovery| recovery.way_back_from(&plan.hop)) {
            plan.hop.image.widen(way_back.footprint);
        }
        Ok(())
    }

    fn before_jump(&self, departure: &mut Departure<'_>) -> Option<Guard> {
        let Departure { roster, handovers, hop, successor } = departure;
        roster.additions.get_mut::<Recovery>()?.before_jump(handovers, hop, successor)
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

    fn commands(&self, _: &Kernel) -> &'static [Command] {
        commands::COMMANDS
    }

    fn options(&self) -> &'static [KnownOption] {
        &[
            KnownOption { name: "on_crash", tolerance: 1 },
            KnownOption { name: "watchdog", tolerance: 1 },
        ]
    }
}

/// Keeps an untouched copy of the successor that has just been loaded.
fn copy_successor(kernel: &mut Kernel) {
    let copy = kernel.update.loaded().and_then(|(_, hop)| {
        let recovery = kernel.roster().additions.get::<Recovery>()?;
        recovery.copy_of_successor(hop, Shelves::of(kernel))
    });
    if let Some(recovery) = kernel.roster_mut().additions.get_mut::<Recovery>() {
        recovery.successor = copy;
    }
}

/// Has the trap handler stop the device whose command register has this PCI address.
#[allow(dead_code, reason = "only the link asks")]
pub fn note_dma(command_register: u32) {
    if let Some(net) = Net::active() {
        net.control().dma_device.store(command_register.into(), Relaxed);
    }
}

/// How many crashes the machine has survived.
#[allow(dead_code, reason = "only the link asks")]
pub fn crash_count() -> u64 {
    Net::active().map_or(0, |net| net.control().crashes.load(Relaxed))
}

/// The last crash, until `crash clear`.
pub fn last_crash() -> Option<&'static Crash> {
    Net::active().filter(|net| net.control().is_on_record.load(Relaxed) != 0).map(Net::crash)
}
