//! What a hop would lose, and whether the user has agreed to that.

use alloc::format;
use alloc::string::String;

/// Something that will not survive a hop.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// What the load prints.
    pub warning: String,
    /// What it takes to jump all the same.
    pub consent: Consent,
    /// A number that changes with every write to the data, so that consent to losing the old data
    /// does not pass for consent to losing the new.
    pub edition: u64,
    /// Why a jump is refused.
    pub refusal: String,
}

/// What it takes to jump in spite of a [`Loss`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consent {
    /// Nothing.
    None,
    /// The warning at the load. If the data has been written since, it takes `--force`.
    Warning,
    /// `--force`, at the jump or else at a load since which the data has not been written.
    Force,
}

impl Loss {
    /// A loss that never stops a jump.
    pub fn notice(warning: String) -> Self {
        Self { warning, consent: Consent::None, edition: 0, refusal: String::new() }
    }

    /// The loss of data in its present `edition`, which `what` names after the word "the".
    pub fn of_data(warning: String, what: &str, edition: u64) -> Self {
        let refusal = format!(
            "the {what} written since the load would be dropped too: add --force to do it anyway"
        );
        Self { warning, consent: Consent::Warning, edition, refusal }
    }

    /// The same loss, if it needs `--force` in any case.
    pub fn needing_force(self, refusal: String) -> Self {
        Self { consent: Consent::Force, refusal, ..self }
    }

    /// Whether it needs no more consent, after a load that warned of `told` and may have been
    /// `forced`. Those are losses of the same participant.
    pub(crate) fn is_accepted(&self, told: &[Self], forced: bool) -> bool {
        let was_told =
            told.iter().any(|old| old.consent != Consent::None && old.edition == self.edition);
        match self.consent {
            Consent::None => true,
            Consent::Warning => was_told,
            Consent::Force => was_told && forced,
        }
    }
}
