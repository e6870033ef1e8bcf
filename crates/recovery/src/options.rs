//! The kernel options by which a user chooses what a crash leads to, and what counts as a hang.
#![forbid(unsafe_code)]

use alloc::vec::Vec;

use baton_boot::{BadOption, Word};

/// The longest time that `watchdog=` takes: a day.
const MAX_SECONDS: u32 = 86_400;

/// The value of `on_crash=`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnCrash {
    /// Print the report, and end the machine.
    Exit,
    /// Print the report, and go on.
    Recover,
}

/// The recovery options of a command line. A field is `None` if its option is not given.
///
/// ```
/// use baton_recovery::{OnCrash, Options};
///
/// let (options, bad) = Options::parse("quiet on_crash=exit watchdog=soon");
/// assert_eq!((options.on_crash, options.watchdog), (Some(OnCrash::Exit), None));
/// assert_eq!(bad[0].word, "watchdog=soon");
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// What a crash leads to, from `on_crash=`.
    pub on_crash: Option<OnCrash>,
    /// For how many seconds the kernel may hang, from `watchdog=`. 0 turns the watchdog off.
    pub watchdog: Option<u32>,
}

impl Options {
    /// How many seconds a start may take if `watchdog=` is not given.
    pub const DEFAULT_SECONDS: u32 = 5;
    /// For how many seconds a kernel that has started may make no progress, if `watchdog=` is not
    /// given.
    pub const DEFAULT_SECONDS_AFTER_START: u32 = 10;

    /// Reads the options from a command line. Also returns the words whose values are bad.
    pub fn parse(cmdline: &str) -> (Self, Vec<BadOption>) {
        let (mut options, mut bad) = (Self::default(), Vec::new());
        for word in Word::all(cmdline) {
            if let Err(cause) = options.apply(word) {
                bad.push(BadOption { word: word.text().into(), cause });
            }
        }
        (options, bad)
    }

    fn apply(&mut self, word: Word<'_>) -> Result<(), &'static str> {
        if word.is("on_crash") {
            self.on_crash = Some(match word.value() {
                "exit" => OnCrash::Exit,
                "recover" => OnCrash::Recover,
                _ => return Err("expected exit or recover"),
            });
        } else if word.is("watchdog") {
            let seconds = word.value().parse().ok().filter(|seconds| *seconds <= MAX_SECONDS);
            self.watchdog = Some(seconds.ok_or("expected whole seconds, from 0 to 86400")?);
        }
        Ok(())
    }

    /// Returns these options, with each that is not given taken from `other`.
    pub fn or(self, other: Self) -> Self {
        Self {
            on_crash: self.on_crash.or(other.on_crash),
            watchdog: self.watchdog.or(other.watchdog),
        }
    }
}
