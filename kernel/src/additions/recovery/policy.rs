//! What `on_crash=` and `watchdog=` come to, as the shell goes about its work.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use baton_recovery::{OnCrash, Options};
use log::warn;

use super::net::Net;
use super::watchdog;
use crate::arch::clock;

/// A kernel that has idled for this long is not in a loop of crashes.
const PROBATION: Duration = Duration::from_secs(10);

/// It changes nothing that is handed over, so the shell needs no leave from the update to call it.
pub struct Policy {
    net: Net,
    options: Options,
    started_at: u64,
    is_starting: Cell<bool>,
    is_in_script: Cell<bool>,
}

impl Policy {
    pub fn new(net: Net, cmdline: &str) -> Self {
        let (options, bad) = Options::parse(cmdline);
        bad.iter().for_each(|bad| warn!("ignoring {}: {}", bad.word, bad.cause));
        Self {
            net,
            options,
            started_at: clock::now(),
            is_starting: true.into(),
            is_in_script: false.into(),
        }
    }

    /// How long the start of a kernel may take that has these options, or else this kernel's.
    pub(super) fn ticks_to_start(&self, options: Option<Options>) -> u64 {
        let seconds = options.unwrap_or_default().or(self.options).watchdog;
        watchdog::ticks(seconds.unwrap_or(Options::DEFAULT_SECONDS))
    }

    fn choose(&self, options: Options) {
        let default = if self.is_in_script.get() { OnCrash::Exit } else { OnCrash::Recover };
        let exits = options.on_crash.unwrap_or(default) == OnCrash::Exit;
        self.net.control().exits.store(exits.into(), Relaxed);
    }

    pub(super) fn watch_start_of(&self, cmdline: &str) {
        let options = Options::parse(cmdline).0;
        self.choose(options.or(self.options));
        self.net.control().attempts.store(0, Relaxed);
        watchdog::watch(self.net, self.ticks_to_start(Some(options)));
    }

    /// Makes every crash end the machine, for want of a kernel that could take over.
    pub(super) fn give_up(&mut self) {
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

    /// The shell has done its first work, or is about to run a command, or has idled some more.
    pub fn at_work(&self, has_user: bool) {
        if self.is_starting.replace(false) && Net::active().is_some() {
            watchdog::watch_commands(self.net, watchdog::ticks(self.options.watchdog.unwrap_or(0)));
        }
        watchdog::pet();
        if has_user || clock::between(self.started_at, clock::now()) > PROBATION {
            self.net.control().streak.store(0, Relaxed);
        }
    }
}
