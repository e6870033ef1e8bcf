//! A kernel's answer to a hello.

use std::time::Duration;

/// What a kernel says about itself.
pub struct Identity {
    pub build_id: String,
    pub hop: u32,
    pub blackout: Duration,
    /// How many crashes the machine has survived, and the report of the last.
    pub crashes: u64,
    pub report: String,
    /// How many of its commands have failed, if it says.
    pub failures: Option<u64>,
}

impl Identity {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (line, report) = text.split_once('\n').unwrap_or((text, ""));
        let mut words = line.split(' ');
        Some(Self {
            build_id: words.next()?.to_owned(),
            hop: words.next()?.parse().ok()?,
            blackout: Duration::from_micros(words.next()?.parse().ok()?),
            crashes: words.next().map_or(Some(0), |word| word.parse().ok())?,
            failures: words.next().and_then(|word| word.parse().ok()),
            report: report.to_owned(),
        })
    }
}
