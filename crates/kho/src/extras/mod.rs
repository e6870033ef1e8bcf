//! What only additions, extensions and host tools need of this crate. The feature `core-only` leaves it
//! out, and a reader who is here to learn KHO can skip it.

mod audit;
mod batch;
mod deprecated;
mod dry_run;
mod listener;
mod lookup;
mod merge;
mod range;
pub mod salvage;
mod state;
mod withhold;

pub use audit::Audit;
pub use batch::Batch;
#[allow(deprecated)]
pub use deprecated::{Rehearsal, Witness};
pub use dry_run::DryRun;
pub use listener::ChangeListener;
pub(crate) use range::OutgoingExtras;
pub use state::{Kept, State, StateBlob};
