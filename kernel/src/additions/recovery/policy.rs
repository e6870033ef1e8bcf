//! Deciding what a crash leads to, and how long the kernel may hang.
//!
//! The trap handler reads only a few words in the net, but the right values depend on `on_crash=`,
//! on `watchdog=` and on what the kernel is doing. For example, a crash in the `rc=` script ends
//! the machine by default, while one at the prompt is recovered from. This module updates those
//! words as the kernel goes from one stage to the next.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use baton_recovery::{OnCrash, Options};

use super::net::Net;
use super::watchdog;
use crate::arch::clock;
use crate::cmdline;

/// A kernel that has idled for this long is not in a loop of crashes.
const PROBATION: Duration = Duration::from_secs(10);
/// The slowest copying that is expected, in bytes a second. The jump cannot report its progress, so
/// the watchdog allows it the time for its copying in advance.
const SLOWEST_COPY: u64 = 16 << 20;

/// The options, and the stage that the kernel is in. None of this is handed over. It changes
/// through `&self`, because mutable access to a participant would make the kernel seal the handover
/// again.
pub struct Policy {
    net: Net,
    options: Options,
    started_at: u64,
    is_starting: Cell<bool>,
    is_in_script: Cell<bool>,
}

impl Policy {
    pub fn new(net: Net, cmdline: &str) -> Self {
        let (options, bad_options) = Options::parse(cmdline);
        cmdline::warn_of_bad(&bad_options);
        Self {
            net,
            options,
            started_at: clock::now(),
            is_starting: true.into(),
            is_in_script: false.into(),
        }
    }

    /// The ticks of the watchdog that a kernel with this kernel's options gets for its start.
    pub fn ticks_to_start(&self) -> u64 {
        ticks_to_start(self.options)
    }

    /// Tells the trap handler whether a crash is to end the machine.
    fn choose(&self, options: Options) {
        let default = if self.is_in_script.get() { OnCrash::Exit } else { OnCrash::Recover };
        let exits = options.on_crash.unwrap_or(default) == OnCrash::Exit;
        self.net.control().exits.store(exits.into(), Relaxed);
    }

    /// Watches the start of a successor, to which the jump first copies `staged_bytes`.
    pub fn watch_start_of(&self, cmdline: &str, staged_bytes: u64) {
        // An option that the successor's command line does not give keeps this kernel's value.
        let (options, _) = Options::parse(cmdline);
        let options = options.or(self.options);
        self.choose(options);
        self.net.control().attempts.store(0, Relaxed);
        let ticks = match ticks_to_start(options) {
            0 => 0,
            ticks => ticks + watchdog::ticks((staged_bytes / SLOWEST_COPY) as u32),
        };
        watchdog::watch(self.net, ticks);
    }

    /// Makes every crash end the machine, because there is no kernel that could take over.
    pub fn give_up(&mut self) {
        self.options.on_crash = Some(OnCrash::Exit);
        self.choose(self.options);
    }

    pub fn before_script(&self) {
        self.is_in_script.set(true);
        self.choose(self.options);
    }

    pub fn before_first_prompt(&self) {
        self.is_in_script.set(false);
        self.choose(self.options);
        self.net.control().attempts.store(0, Relaxed);
    }

    /// Notes that the start is over and the kernel is alive. After `PROBATION`, earlier crashes
    /// stop counting as a loop of crashes.
    pub fn at_work(&self) {
        self.watch_commands();
        let streak = &self.net.control().streak;
        if streak.load(Relaxed) != 0 && clock::between(self.started_at, clock::now()) > PROBATION {
            streak.store(0, Relaxed);
        }
    }

    /// Notes that the kernel is serving a user. A kernel that gets this far is not in a loop of
    /// crashes, so the count of crashes in a row starts again at once.
    pub fn at_work_for_user(&self) {
        self.watch_commands();
        self.net.control().streak.store(0, Relaxed);
    }

    fn watch_commands(&self) {
        if self.is_starting.replace(false) && Net::active().is_some() {
            watchdog::watch_commands(self.net, watchdog::ticks(self.options.watchdog.unwrap_or(0)));
        }
        watchdog::pet();
    }
}

fn ticks_to_start(options: Options) -> u64 {
    watchdog::ticks(options.watchdog.unwrap_or(Options::DEFAULT_SECONDS))
}
