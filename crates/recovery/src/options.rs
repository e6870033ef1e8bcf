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

/// The options that are given.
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
    /// `on_crash=`.
    pub on_crash: Option<OnCrash>,
    /// `watchdog=`, in seconds.
    pub watchdog: Option<u32>,
}

impl Options {
    /// How long a start may take without `watchdog=`.
    pub const DEFAULT_SECONDS: u32 = 5;

    /// Reads a command line.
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

    /// These options, and those of `other` where these are silent.
    pub fn or(self, other: Self) -> Self {
        Self {
            on_crash: self.on_crash.or(other.on_crash),
            watchdog: self.watchdog.or(other.watchdog),
        }
    }
}
