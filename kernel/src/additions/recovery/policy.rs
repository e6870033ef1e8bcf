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

/// A kernel that has answered for this long is not in a loop of crashes. Unless it is on trial, it
/// is good.
pub const PROBATION: Duration = Duration::from_secs(10);
/// The slowest copying that is expected, in bytes a second. The jump cannot report its progress, so
/// the watchdog allows it the time for its copying in advance.
const SLOWEST_COPY: u64 = 16 << 20;

/// The options, and the stage that the kernel is in. None of this is handed over. It changes
/// through `&self`, because mutable access to a participant would make the kernel seal the handover
/// again.
pub struct Policy {
    net: Net,
    options: Options,
    /// When the kernel first answered.
    answers_since: Cell<u64>,
    is_on_trial: Cell<bool>,
    is_starting: Cell<bool>,
    is_in_script: Cell<bool>,
}

impl Policy {
    pub fn new(net: Net, cmdline: &str, is_on_trial: bool) -> Self {
        let (options, bad_options) = Options::parse(cmdline);
        cmdline::warn_of_bad(&bad_options);
        Self {
            net,
            options,
            answers_since: 0.into(),
            is_on_trial: is_on_trial.into(),
            is_starting: true.into(),
            is_in_script: false.into(),
        }
    }

    /// The options that count while a kernel with `cmdline` starts. One that it does not give keeps
    /// this kernel's value.
    pub fn options_for(&self, cmdline: &str) -> Options {
        Options::parse(cmdline).0.or(self.options)
    }

    /// The ticks of the watchdog that a kernel with `cmdline` gets for its start.
    pub fn ticks_to_start(&self, cmdline: &str) -> u64 {
        ticks_to_start(self.options_for(cmdline))
    }

    /// Tells the trap handler whether a crash is to end the machine.
    fn choose(&self, options: Options) {
        let is_test = self.is_in_script.get() && !self.is_on_trial.get();
        let default = if is_test { OnCrash::Exit } else { OnCrash::Recover };
        let exits = options.on_crash.unwrap_or(default) == OnCrash::Exit;
        self.net.control().exits.store(exits.into(), Relaxed);
    }

    /// Watches the start of a successor, to which the jump first copies `staged_bytes`.
    pub fn watch_start_of(&self, cmdline: &str, staged_bytes: u64, is_trial: bool) {
        let options = self.options_for(cmdline);
        self.is_on_trial.set(is_trial);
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
        if streak.load(Relaxed) != 0 && self.time_answering() > PROBATION {
            streak.store(0, Relaxed);
        }
    }

    /// For how long the kernel has been answering.
    pub fn time_answering(&self) -> Duration {
        if self.is_starting.get() {
            return Duration::ZERO;
        }
        clock::between(self.answers_since.get(), clock::now())
    }

    /// Whether this kernel has taken over from one that crashed soon after it had taken over itself.
    pub fn keeps_crashing(&self) -> bool {
        self.net.control().streak.load(Relaxed) > 1
    }

    /// Notes that the kernel has been confirmed.
    pub fn end_trial(&self) {
        self.is_on_trial.set(false);
        self.choose(self.options);
        watchdog::set_deadline(self.net, None);
        self.choose_for_extension();
    }

    /// Notes that the kernel is serving a user. A kernel that gets this far is not in a loop of
    /// crashes, so the count of crashes in a row starts again at once.
    pub fn at_work_for_user(&self) {
        self.watch_commands();
        self.net.control().streak.store(0, Relaxed);
    }

    fn watch_commands(&self) {
        if self.is_starting.replace(false) {
            self.answers_since.set(clock::now());
            if Net::active().is_some() {
                let seconds = self.options.watchdog.unwrap_or(Options::DEFAULT_SECONDS_AFTER_START);
                watchdog::watch_commands(self.net, watchdog::ticks(seconds));
                self.choose_for_extension();
            }
        }
        watchdog::pet();
    }

    /// An extension may do long work that notes no progress, so the user has to ask for it to be
    /// watched.
    fn choose_for_extension(&self) {
        watchdog::spare_extension(self.options.watchdog.is_none() && !self.is_on_trial.get());
    }
}

fn ticks_to_start(options: Options) -> u64 {
    watchdog::ticks(options.watchdog.unwrap_or(Options::DEFAULT_SECONDS))
}
