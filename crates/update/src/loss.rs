//! What a hop would lose, and whether the user has agreed to that.
//!
//! Some hops cannot carry all data, for instance one to a kernel that does not know its format. Nothing
//! may be lost by surprise. So the load warns of each loss, and the jump asks again: data that has been
//! written since the warning is a new loss, to which the user has not agreed.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Result, ensure};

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
    /// The error with which a jump is refused that lacks the consent.
    pub refusal: String,
}

/// What it takes to jump in spite of a [`Loss`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consent {
    /// The jump needs no consent.
    None,
    /// The warning at the load is enough. If the data has been written since, it takes `--force`.
    Warning,
    /// It takes `--force`. That can be given at the jump, or at the load if the data is not written
    /// in between.
    Force,
}

impl Loss {
    /// A loss that never stops a jump.
    pub fn notice(warning: String) -> Self {
        Self { warning, consent: Consent::None, edition: 0, refusal: String::new() }
    }

    /// The loss of data, for which a warning is enough. `what` is a plural noun such as "files", and
    /// `edition` is a number that changes with every write to that data.
    pub fn of_data(warning: String, what: &str, edition: u64) -> Self {
        let refusal = format!(
            "the {what} written since the load would be dropped too: add --force to do it anyway"
        );
        Self { warning, consent: Consent::Warning, edition, refusal }
    }

    /// Makes this loss need `--force` in any case. Without that, the jump fails with `refusal`.
    pub fn needing_force(self, refusal: String) -> Self {
        Self { consent: Consent::Force, refusal, ..self }
    }
}

/// Refuses a jump that has `losses`, unless the user has agreed to each. The load has `warned_of`
/// some, and may have been `forced`. Both lists have one entry for each participant.
pub(crate) fn check_consent(
    losses: &[Vec<Loss>],
    warned_of: &[Vec<Loss>],
    forced: bool,
) -> Result<()> {
    for (index, of_participant) in losses.iter().enumerate() {
        for loss in of_participant.iter().filter(|loss| loss.consent != Consent::None) {
            let is_same = |old: &Loss| old.consent != Consent::None && old.edition == loss.edition;
            let is_known = warned_of.get(index).is_some_and(|old| old.iter().any(is_same));
            ensure!(is_known && (forced || loss.consent == Consent::Warning), "{}", loss.refusal);
        }
    }
    Ok(())
}
