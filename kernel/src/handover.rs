//! The kernel's two handovers, and who takes part in them.
//!
//! Loading a successor *arms* the outgoing handover: the files, the reserved regions and whatever
//! is relayed are preserved, and it is sealed. A change to any of them disarms it. It is armed
//! again when the shell falls idle, or at the latest by `kexec exec`.

use core::fmt::Display;
use core::mem;

use anyhow::{Result, bail};
use baton_kho::{Error, Incoming, Outgoing, Preserved, Published, Refusal, Violation};
use baton_store::Store;
use log::warn;

use crate::{Kernel, println};

/// What came in.
#[derive(Default)]
pub enum Arrived {
    #[default]
    Nothing,
    Open(Incoming),
    /// It is part of the outgoing handover, so nothing can be claimed.
    Relayed(Preserved<Incoming>),
    /// Rescue mode: all memory outside scratch may hold data, and is left alone.
    Refused(Refusal),
}

/// What an armed handover carries, besides what subsystems preserve on their own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cargo {
    pub files: bool,
    pub relay: bool,
}

pub struct Kho {
    /// Whether this kernel hands anything over.
    pub enabled: bool,
    arrived: Arrived,
    /// With the blob of `baton-hop`. It is made on first use, after the blackout.
    outgoing: Option<(Outgoing, Published)>,
    armed: Option<Cargo>,
}

fn report_refusal(name: &str, cause: impl Display) {
    println!("subtree {name} refused: {cause}");
}

impl Kho {
    pub fn new(arrived: Arrived, enabled: bool) -> Self {
        Self { enabled, arrived, outgoing: None, armed: None }
    }

    /// The incoming handover, to look at.
    pub fn incoming(&self) -> Option<&Incoming> {
        match &self.arrived {
            Arrived::Open(incoming) => Some(incoming),
            Arrived::Relayed(relayed) => Some(relayed.get()),
            Arrived::Nothing | Arrived::Refused(_) => None,
        }
    }

    /// The outgoing handover, to look at.
    pub fn outgoing(&self) -> Option<&Outgoing> {
        self.outgoing.as_ref().map(|(outgoing, _)| outgoing)
    }

    /// Why the kernel is in rescue mode, if it is.
    pub fn refusal(&self) -> Option<&Refusal> {
        if let Arrived::Refused(refusal) = &self.arrived { Some(refusal) } else { None }
    }

    /// Whether a successor gets this kernel's own handover.
    pub fn hands_over(&self) -> bool {
        self.enabled && self.refusal().is_none()
    }

    pub fn open_incoming(&mut self) -> Option<&mut Incoming> {
        if let Arrived::Open(incoming) = &mut self.arrived { Some(incoming) } else { None }
    }

    /// Runs `restore` if a sound subtree `name` came in, and reports it if that refuses it.
    pub fn restore<T>(
        &mut self,
        name: &str,
        restore: &mut dyn FnMut(&mut Incoming) -> Result<T, Error>,
    ) -> Option<T> {
        let incoming =
            self.open_incoming().filter(|incoming| incoming.retrieve_subtree(name).is_ok())?;
        restore(incoming).inspect_err(|cause| report_refusal(name, cause)).ok()
    }

    /// The same for a subtree that is nothing but its blob.
    pub fn take_blob<T>(
        &mut self,
        name: &str,
        parse: fn(&[u8]) -> Result<T, Violation>,
    ) -> Option<T> {
        self.restore(name, &mut |incoming| {
            let value = parse(incoming.blob(name)?)?;
            incoming.finish_subtree(name);
            Ok(value)
        })
    }

    pub fn trim_incoming(&mut self) {
        if let Some(incoming) = self.open_incoming() {
            incoming.trim();
        }
    }
}

impl Kernel {
    /// Whether a valid handover came in.
    pub fn is_kho_boot(&self) -> bool {
        self.kho.incoming().is_some()
    }

    /// The incoming handover, to restore from.
    pub fn incoming(&mut self) -> Option<&mut Incoming> {
        self.disarm();
        self.kho.open_incoming()
    }

    /// The outgoing handover, to preserve into.
    pub fn outgoing(&mut self) -> Result<&mut Outgoing> {
        if self.kho.refusal().is_some() {
            bail!("nothing can be preserved in rescue mode");
        }
        if !self.kho.enabled {
            bail!("KHO is off");
        }
        self.finish_boot();
        Ok(&mut self.make_outgoing()?.0)
    }

    pub(crate) fn make_outgoing(&mut self) -> Result<&mut (Outgoing, Published), Error> {
        match &mut self.kho.outgoing {
            Some(made) => Ok(made),
            unmade => {
                let mut outgoing = Outgoing::new(self.memory)?;
                let hop = self.hop.publish(&mut outgoing)?;
                Ok(unmade.insert((outgoing, hop)))
            }
        }
    }

    /// Lets the kernel's own subsystems take what is theirs.
    pub(crate) fn restore(&mut self) {
        if let Some(refusal) = self.kho.refusal() {
            println!("handover refused: {}", refusal.violation);
            warn!(
                "rescue mode: the memory that came in is untouched; `kexec FILE` passes it on, `kho discard` gives it up"
            );
            return;
        }
        for subtree in self.kho.incoming().into_iter().flat_map(Incoming::subtrees) {
            if let Some(fault) = &subtree.fault {
                report_refusal(&subtree.name, fault);
            }
        }
        self.hop.restore(&mut self.kho);
        if let Some(store) = self.kho.restore(baton_store::format::NAME, &mut Store::restore) {
            self.store = store;
        }
        self.reserve_regions();
    }

    /// Preserves `cargo` and seals the handover. A failure leaves it disarmed.
    pub(crate) fn arm(&mut self, cargo: Cargo) -> Result<(), Error> {
        if self.kho.armed == Some(cargo) {
            return self.make_outgoing()?.0.seal();
        }
        self.disarm();
        self.kho.armed = Some(cargo);
        self.preserve(cargo).inspect_err(|_| self.disarm_and_trim())
    }

    fn preserve(&mut self, cargo: Cargo) -> Result<(), Error> {
        self.make_outgoing()?;
        let Kho { arrived, outgoing: Some((outgoing, _)), .. } = &mut self.kho else {
            return Ok(());
        };
        if cargo.files {
            self.store.preserve(outgoing)?;
        }
        self.reserved.preserve(outgoing, cargo.relay)?;
        *arrived = match mem::take(arrived) {
            Arrived::Open(incoming) if cargo.relay => match outgoing.relay(incoming) {
                Ok(relayed) => Arrived::Relayed(relayed),
                Err(rejected) => {
                    *arrived = Arrived::Open(rejected.value);
                    return Err(rejected.error);
                }
            },
            other => other,
        };
        outgoing.seal()
    }

    /// Undoes [`Self::arm`]. The tree keeps its nodes, so arming again needs little memory.
    pub(crate) fn disarm(&mut self) {
        let Kho { arrived, outgoing, armed, .. } = &mut self.kho;
        let (Some(_), Some((outgoing, _))) = (armed.take(), outgoing) else { return };
        self.store.unpreserve(outgoing);
        self.reserved.unpreserve(outgoing);
        *arrived = match mem::take(arrived) {
            Arrived::Relayed(relayed) => Arrived::Open(outgoing.unrelay(relayed)),
            other => other,
        };
    }

    pub(crate) fn disarm_and_trim(&mut self) {
        self.disarm();
        if let Some((outgoing, _)) = &mut self.kho.outgoing {
            outgoing.trim();
        }
    }

    /// Arms the handover, with the time of the jump in it.
    pub(crate) fn arm_for_jump(&mut self, cargo: Cargo, exec_time: u64) -> Result<(), Error> {
        if self.kho.armed != Some(cargo) {
            self.arm(cargo)?;
        }
        let Some((outgoing, blob)) = &mut self.kho.outgoing else { return Ok(()) };
        self.hop.stamp(blob, exec_time);
        outgoing.seal()
    }

    /// Frees what came in and nobody claimed, leaves rescue mode, and says how many pages that freed.
    pub(crate) fn discard(&mut self) -> u64 {
        self.reserved.forget_leftovers();
        let Some(refusal) = self.kho.refusal() else {
            return self.incoming().map_or(0, Incoming::discard);
        };
        let mut withheld = self.memory.ram().spans().clone();
        let in_use =
            refusal.handover.iter().flat_map(|handover| handover.scratch.regions().iter().copied());
        in_use.chain(self.boot.used.iter()).for_each(|span| withheld.remove(span));
        // SAFETY: rescue mode took these pages on behalf of the handover, which is given up now.
        withheld.iter().for_each(|span| unsafe { self.memory.free(span) });
        self.kho.arrived = Arrived::Nothing;
        // It was loaded to get the old handover.
        self.unload();
        self.reserve_regions();
        withheld.pages()
    }
}
