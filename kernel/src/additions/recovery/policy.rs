//! What `on_crash=` and `watchdog=` come to, as the shell goes about its work.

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
/// Bytes a second. The jump cannot tell of its progress, so it gets its time beforehand.
const SLOWEST_COPY: u64 = 16 << 20;

/// None of its state is handed over. So it changes through `&self`, which leaves the seal as it is.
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

    /// How long the start of a kernel may take that has this kernel's options.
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
        // Where the successor's options are silent, this kernel's count.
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

    /// Makes every crash end the machine, for want of a kernel that could take over.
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

    /// The start is over, and the kernel is alive.
    pub fn at_work(&self) {
        self.watch_commands();
        let streak = &self.net.control().streak;
        if streak.load(Relaxed) != 0 && clock::between(self.started_at, clock::now()) > PROBATION {
            streak.store(0, Relaxed);
        }
    }

    /// The same. A kernel that gets as far as serving a user is not in a loop of crashes.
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
