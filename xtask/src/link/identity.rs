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
    /// Whether it runs commands for the host. Only then does it tell the next three things.
    pub runs_lines: bool,
    pub is_in_rescue_mode: bool,
    /// The subtrees that it has refused, and those that nobody has asked for.
    pub refused: Vec<String>,
    pub unclaimed: Vec<String>,
    /// What it says about trials, if it knows them.
    pub assessment: Option<Assessment>,
}

/// How far a kernel has proved itself, and where it could go back to.
pub struct Assessment {
    pub is_good: bool,
    /// How long ago its start has ended.
    pub answers_for: Duration,
    /// The build to which a rollback would lead.
    pub good: Option<String>,
    /// The build in whose place it has come back.
    pub given_up: Option<String>,
}

impl Identity {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (line, report) = text.split_once('\n').unwrap_or((text, ""));
        let mut words = line.split(' ');
        let has = |flag: &str| line.split(' ').any(|word| word == flag);
        let values = |key: &str| -> Vec<String> {
            let values = line.split(' ').filter_map(|word| word.strip_prefix(key));
            values.map(str::to_owned).collect()
        };
        let milliseconds = values("answers-for=").pop().and_then(|word| word.parse().ok());
        let assessment = values("standing=").pop().map(|standing| Assessment {
            is_good: standing == "good",
            answers_for: milliseconds.map_or(Duration::MAX, Duration::from_millis),
            good: values("good=").pop(),
            given_up: values("given-up=").pop(),
        });
        Some(Self {
            build_id: words.next()?.to_owned(),
            hop: words.next()?.parse().ok()?,
            blackout: Duration::from_micros(words.next()?.parse().ok()?),
            crashes: words.next().map_or(Some(0), |word| word.parse().ok())?,
            failures: words.next().and_then(|word| word.parse().ok()),
            report: report.to_owned(),
            runs_lines: has("runs-lines"),
            is_in_rescue_mode: has("rescue"),
            refused: values("refused="),
            unclaimed: values("unclaimed="),
            assessment,
        })
    }

    /// Whether no hop and no crash lies between the two answers.
    pub fn is_same_run(&self, other: &Self) -> bool {
        (&self.build_id, self.hop, self.crashes) == (&other.build_id, other.hop, other.crashes)
    }

    /// What this kernel has refused although its `predecessor` was using it, in words.
    pub fn refusal_of(&self, predecessor: &Self) -> Option<String> {
        if self.is_in_rescue_mode && !predecessor.is_in_rescue_mode {
            return Some("the whole handover".into());
        }
        let was_unused = |name: &String| {
            predecessor.refused.contains(name) || predecessor.unclaimed.contains(name)
        };
        let lost = self.refused.iter().filter(|name| !was_unused(name));
        let lost: Vec<String> = lost.map(|name| format!("subtree {name}")).collect();
        (!lost.is_empty()).then(|| lost.join(" and "))
    }
}
