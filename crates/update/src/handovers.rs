//! The handover that came in and the one that goes out, as participants see them.
//!
//! A kernel may have no incoming handover, a valid one, or one that it has refused. After a refusal it
//! is in *rescue mode*: it does not know which pages hold data, so it leaves all memory outside scratch
//! alone, preserves nothing of its own, and passes the refused handover on to the next kernel.

use alloc::string::String;
use alloc::vec::Vec;
use core::{fmt, mem};

use anyhow::{Result, bail};
use baton_boot::loader::LoadError;
use baton_kho::{Error, Handover, Incoming, Outgoing, Preserved, Refusal, Subtree, Violation};
use baton_mem::{AllocError, Memory, Pages, Scratch};

use crate::hop::Hop;

/// What a kernel was started with.
#[derive(Default)]
pub enum Arrived {
    /// No handover, or one that has been given up.
    #[default]
    Nothing,
    /// A valid handover, from which blocks can be claimed.
    Open(Incoming),
    /// A valid handover whose unclaimed rest is part of the outgoing one, and cannot be claimed.
    Relayed(Preserved<Incoming>),
    /// Rescue mode: a handover that was refused, and all the memory that may hold its data.
    Refused(Refusal, Vec<Pages>),
}

impl Arrived {
    fn incoming(&self) -> Option<&Incoming> {
        match self {
            Self::Open(incoming) => Some(incoming),
            Self::Relayed(relayed) => Some(relayed.get()),
            Self::Nothing | Self::Refused(..) => None,
        }
    }
}

/// A subtree that came in and could not be restored. It stays unclaimed.
#[derive(Debug)]
pub struct RestoreFailure {
    name: String,
    cause: anyhow::Error,
}

impl RestoreFailure {
    /// The failure to restore the subtree `name`.
    pub fn new(name: &str, cause: impl Into<anyhow::Error>) -> Self {
        Self { name: name.into(), cause: cause.into() }
    }
}

impl fmt::Display for RestoreFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if is_out_of_memory(&self.cause) {
            write!(f, "subtree {} is not restored: out of memory; ", self.name)?;
            f.write_str("no fault was found in it, so keep it")
        } else {
            write!(f, "subtree {} refused: {:#}", self.name, self.cause)
        }
    }
}

pub(crate) fn is_out_of_memory(error: &anyhow::Error) -> bool {
    use AllocError::OutOfMemory;
    matches!(error.downcast_ref(), Some(OutOfMemory))
        || matches!(error.downcast_ref(), Some(Error::Alloc(OutOfMemory)))
        || matches!(error.downcast_ref(), Some(LoadError::Alloc(OutOfMemory)))
}

/// A kernel's two handovers.
pub struct Handovers {
    memory: &'static Memory,
    enabled: bool,
    pub(crate) arrived: Arrived,
    /// It is made on first use, which is normally after the blackout.
    pub(crate) outgoing: Option<Outgoing>,
    /// The failures that the user has not been told of yet.
    pub(crate) failures: Vec<RestoreFailure>,
}

impl Handovers {
    /// The handovers of a kernel in which KHO may or may not be `enabled`.
    pub fn new(memory: &'static Memory, arrived: Arrived, enabled: bool) -> Self {
        let subtrees = arrived.incoming().into_iter().flat_map(Incoming::subtrees);
        let failure = |it: &Subtree| Some(RestoreFailure::new(&it.name, it.fault.clone()?));
        let failures = subtrees.filter_map(failure).collect();
        Self { memory, enabled, arrived, outgoing: None, failures }
    }

    /// The memory that the handovers lie in.
    pub fn memory(&self) -> &'static Memory {
        self.memory
    }

    /// Whether KHO is on.
    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    /// Whether a successor gets this kernel's own handover: KHO is on, and this is not rescue mode.
    pub fn hands_over(&self) -> bool {
        self.enabled && self.refusal().is_none()
    }

    /// Why the kernel is in rescue mode, if it is.
    pub fn refusal(&self) -> Option<&Refusal> {
        if let Arrived::Refused(refusal, _) = &self.arrived { Some(refusal) } else { None }
    }

    /// The incoming handover, to look at.
    pub fn incoming(&self) -> Option<&Incoming> {
        self.arrived.incoming()
    }

    /// The incoming handover, to claim from, unless it is being relayed.
    pub fn incoming_mut(&mut self) -> Option<&mut Incoming> {
        if let Arrived::Open(incoming) = &mut self.arrived { Some(incoming) } else { None }
    }

    /// Whether a subtree `name` came in, sound or not, that nobody has claimed.
    pub fn has_unclaimed(&self, name: &str) -> bool {
        self.incoming()
            .is_some_and(|incoming| incoming.subtrees().any(|subtree| subtree.name == name))
    }

    /// Runs `restore` if a sound subtree `name` came in. If that fails, the user is told.
    pub fn restore<T>(
        &mut self,
        name: &str,
        restore: impl FnOnce(&mut Incoming) -> Result<T>,
    ) -> Option<T> {
        let incoming =
            self.incoming_mut().filter(|incoming| incoming.retrieve_subtree(name).is_ok())?;
        let outcome = restore(incoming).inspect_err(|_| incoming.note_refusal(name));
        outcome.map_err(|cause| self.failures.push(RestoreFailure::new(name, cause))).ok()
    }

    /// Like [`Self::restore`], for a subtree that is nothing but its blob. The blob is freed once
    /// `parse` has accepted it.
    pub fn take_blob<T>(
        &mut self,
        name: &str,
        parse: fn(&[u8]) -> Result<T, Violation>,
    ) -> Option<T> {
        self.restore(name, |incoming| {
            let value = parse(incoming.blob(name)?)?;
            incoming.finish_subtree(name);
            Ok(value)
        })
    }

    /// Tells the user that the subtree `name` stays unclaimed, if it has come in.
    pub fn leave_unrestored(&mut self, name: &str, cause: &'static str) {
        self.restore(name, |_| Err::<(), _>(anyhow::Error::msg(cause)));
    }

    /// The outgoing handover, if it has been made.
    pub fn outgoing(&self) -> Option<&Outgoing> {
        self.outgoing.as_ref()
    }

    /// The outgoing handover, to change, if it has been made.
    pub fn outgoing_mut(&mut self) -> Option<&mut Outgoing> {
        self.outgoing.as_mut()
    }

    /// [`Self::outgoing_mut`] and [`Self::incoming`] at once.
    pub fn sides(&mut self) -> (Option<&mut Outgoing>, Option<&Incoming>) {
        (self.outgoing.as_mut(), self.arrived.incoming())
    }

    /// The outgoing handover, which is made now if it has to be.
    pub fn make_outgoing(&mut self) -> Result<&mut Outgoing> {
        if self.refusal().is_some() {
            bail!("nothing can be preserved in rescue mode");
        }
        match &mut self.outgoing {
            Some(outgoing) => Ok(outgoing),
            unmade => Ok(unmade.insert(Outgoing::new(self.memory)?)),
        }
    }

    /// What a successor is to be handed: this kernel's handover, the one that it has refused, or
    /// none.
    pub(crate) fn for_successor(&mut self, hop: &Hop) -> Result<Option<Handover>> {
        match self.refusal().map(|refusal| refusal.handover.clone()) {
            Some(None) => {
                bail!("no memory is known to be safe for it, as the scratch regions were refused")
            }
            Some(refused) => Ok(refused),
            None if self.enabled => {
                let scratch = self.scratch_for(Some(hop));
                Ok(Some(Handover { scratch, ..self.make_outgoing()?.handover() }))
            }
            None => Ok(None),
        }
    }

    /// The scratch regions that the successor of `hop` gets.
    pub(crate) fn scratch_for(&self, hop: Option<&Hop>) -> Scratch {
        hop.and_then(|hop| hop.scratch.clone()).unwrap_or_else(|| self.memory.scratch().clone())
    }

    /// Makes all that is unclaimed part of the outgoing handover.
    pub(crate) fn relay(&mut self) -> Result<(), Error> {
        let Some(outgoing) = &mut self.outgoing else { return Ok(()) };
        let (arrived, outcome) = match mem::take(&mut self.arrived) {
            Arrived::Open(incoming) => match outgoing.relay(incoming) {
                Ok(relayed) => (Arrived::Relayed(relayed), Ok(())),
                Err(rejected) => (Arrived::Open(rejected.value), Err(rejected.error)),
            },
            other => (other, Ok(())),
        };
        self.arrived = arrived;
        outcome
    }

    /// Undoes [`Self::relay`].
    pub(crate) fn unrelay(&mut self) {
        self.arrived = match (mem::take(&mut self.arrived), &mut self.outgoing) {
            (Arrived::Relayed(relayed), Some(outgoing)) => Arrived::Open(outgoing.unrelay(relayed)),
            (other, _) => other,
        };
    }

    /// Frees what came in and nobody claimed, and says how many pages that was.
    pub(crate) fn discard(&mut self) -> u64 {
        self.unrelay();
        if let Arrived::Refused(_, withheld) = &self.arrived {
            let pages = withheld.iter().map(|pages| pages.span().pages()).sum();
            self.arrived = Arrived::Nothing;
            return pages;
        }
        self.incoming_mut().map_or(0, Incoming::discard)
    }
}
