//! The ledger, which says where a kernel's preserved data is in case that kernel crashes.
//!
//! An ordinary successor learns from its loader where the handover is. The trap handler knows
//! nothing of handovers, so the kernel that it starts looks in the ledger instead. While a kernel
//! starts, the ledger names the handover that the kernel was given. Once the kernel serves, the
//! ledger is *live*: it follows each change to the incoming and the outgoing handover.
#![forbid(unsafe_code)]

use alloc::boxed::Box;
use alloc::sync::Arc;

use baton_kho::abi::{FDT_SIZE, MAX_NAME, MAX_SCRATCH_REGIONS, MAX_SUBTREES, ScratchRegion};
use baton_kho::salvage::HandoverNotes;
use baton_kho::{ChangeListener, Handover, Incoming, Outgoing, Subtree, Violation};
use baton_mem::{Frame, Ram, Scratch, Span};
use spin::mutex::SpinMutex;
use zerocopy::{FromBytes, FromZeros};

use crate::pair::Pair;

const NOTHING: u64 = 0;
const HANDOVER: u64 = 1;
const LIVE: u64 = 2;
const OUTGOING: usize = 0;
const INCOMING: usize = 1;

/// The record of where the data would be after a crash. A ledger that is all zeros says that there
/// is no data.
pub type Ledger = Pair<LedgerPage>;

/// One state of the ledger.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct LedgerPage {
    kind: u64,
    fdt_addr: u64,
    /// Memory outside the image that holds nothing but the page allocator's metadata.
    workspace: [u64; 2],
    scratch: [ScratchRegion; MAX_SCRATCH_REGIONS],
    /// The outgoing and the incoming handover, if the kind is `LIVE`.
    sides: [Side; 2],
}

/// The notes on one handover: the address of its radix tree's root, and its subtrees.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Side {
    tree: u64,
    count: u64,
    subtrees: [Entry; MAX_SUBTREES],
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Entry {
    name: [u8; MAX_NAME + 1],
    addr: u64,
    size: u64,
    /// The checksum of the blob, or 0 if it has none.
    checksum: u64,
}

/// What the ledger says.
pub enum LedgerState {
    /// The kernel was handed nothing, and has not finished its start.
    Nothing,
    /// The kernel was given this handover. It has not finished its start, and so has left the
    /// handover as it was.
    Handover(Handover),
    /// The kernel was serving. The files are in its journal, and may lie in scratch.
    Live {
        /// The kernel's scratch regions, and the page of its outgoing FDT.
        handover: Handover,
        /// Memory outside the kernel's image that the next page allocator can use for its metadata.
        workspace: Option<Span>,
        /// The notes on the outgoing handover, and then the notes on the incoming one.
        sides: [HandoverNotes; 2],
    },
}

impl LedgerPage {
    /// Whether the kernel was serving.
    pub fn is_live(&self) -> bool {
        self.kind == LIVE
    }

    /// Decodes the page, and checks the scratch regions that it lists against `ram`.
    pub fn read(&self, ram: &Ram) -> Result<LedgerState, Violation> {
        let handover = || {
            // A kernel in which KHO is off has no scratch.
            let is_off = self.is_live() && self.scratch.iter().all(|region| region.size == 0);
            let scratch = if is_off {
                Scratch::default()
            } else {
                Handover::check_scratch(&self.scratch, ram)?
            };
            Ok::<_, Violation>(Handover { fdt_addr: self.fdt_addr, fdt_size: FDT_SIZE, scratch })
        };
        Ok(match self.kind {
            NOTHING => LedgerState::Nothing,
            HANDOVER => LedgerState::Handover(handover()?),
            LIVE => LedgerState::Live {
                handover: handover()?,
                workspace: Span::exact(self.workspace[0], self.workspace[1])
                    .filter(|span| ram.spans().contains(*span)),
                sides: self.sides.each_ref().map(Side::read),
            },
            _ => return Err(Violation::Structure("the ledger of the safety net is damaged")),
        })
    }

    fn set(&mut self, kind: u64, handover: &Handover) {
        (self.kind, self.fdt_addr) = (kind, handover.fdt_addr);
        self.scratch.zero();
        for (slot, region) in self.scratch.iter_mut().zip(handover.scratch.regions()) {
            *slot = ScratchRegion { addr: region.addr().into(), size: region.bytes().into() };
        }
    }
}

impl Side {
    /// Records a handover's tree and subtrees. The ledger is not told when an outgoing blob
    /// changes, so it keeps checksums only for incoming ones. A subtree whose name is too long to
    /// be relayed is left out.
    fn set<'a>(
        &mut self,
        side: usize,
        tree: Option<Frame>,
        subtrees: impl Iterator<Item = &'a Subtree>,
    ) {
        (self.tree, self.count) = (tree.map_or(0, Frame::addr), 0);
        for (entry, subtree) in
            self.subtrees.iter_mut().zip(subtrees.filter(|subtree| subtree.name.len() <= MAX_NAME))
        {
            let checksum = subtree.checksum().filter(|_| side == INCOMING).unwrap_or(0);
            *entry = Entry { name: [0; _], addr: subtree.addr, size: subtree.size, checksum };
            entry.name[..subtree.name.len()].copy_from_slice(subtree.name.as_bytes());
            self.count += 1;
        }
    }

    fn read(&self) -> HandoverNotes {
        let subtree = |entry: &Entry| {
            let name = entry.name.split(|byte| !byte.is_ascii_graphic()).next().unwrap_or(&[]);
            let checksum = Some(entry.checksum).filter(|sum| *sum != 0);
            Subtree::noted(str::from_utf8(name).unwrap_or(""), entry.addr, entry.size, checksum)
        };
        HandoverNotes {
            tree: Frame::at(self.tree).filter(|_| self.tree != 0),
            subtrees: self.subtrees.iter().take(self.count as usize).map(subtree).collect(),
        }
    }
}

/// A ledger that the kernel shares with the listeners of its two handovers.
pub struct SharedLedger(Arc<SpinMutex<&'static mut Ledger>>);

impl SharedLedger {
    /// Takes charge of `ledger`, without changing it.
    pub fn new(ledger: &'static mut Ledger) -> Self {
        Self(Arc::new(SpinMutex::new(ledger)))
    }

    /// What the ledger says.
    pub fn read(&self, ram: &Ram) -> Result<LedgerState, Violation> {
        self.0.lock().get().read(ram)
    }

    /// Whether the ledger describes a kernel that has finished its start.
    pub fn is_live(&self) -> bool {
        self.0.lock().get().is_live()
    }

    /// Makes the ledger follow each change to these two handovers, so that the kernel after a crash
    /// finds them as they last were. For `workspace`, see [`LedgerState::Live`].
    pub fn go_live(
        &self,
        outgoing: &mut Outgoing,
        incoming: Option<&mut Incoming>,
        workspace: Option<Span>,
    ) {
        outgoing.set_listener(self.listener(OUTGOING));
        let incoming =
            incoming.map(|handover| (handover.set_listener(self.listener(INCOMING)), &*handover));
        self.0.lock().switch(|new, _| {
            new.set(LIVE, &outgoing.handover());
            new.workspace = workspace.map_or([0; 2], |span| [span.addr(), span.bytes()]);
            new.sides[OUTGOING].set(
                OUTGOING,
                Some(outgoing.tree().root()),
                outgoing.subtrees().iter(),
            );
            let subtrees = incoming.into_iter().flat_map(|(_, handover)| handover.subtrees());
            new.sides[INCOMING].set(INCOMING, incoming.and_then(|(tree, _)| tree), subtrees);
        });
    }

    /// Notes the scratch regions of a kernel that serves, if they have changed.
    pub fn note_scratch(&self, handover: &Handover) {
        let mut ledger = self.0.lock();
        let count = ledger.get().scratch.iter().filter(|region| region.size != 0).count();
        if ledger.get().is_live() && count != handover.scratch.regions().len() {
            ledger.switch(|new, old| {
                *new = *old;
                new.set(LIVE, handover);
            });
        }
    }

    fn listener(&self, side: usize) -> ChangeListener {
        let ledger = self.0.clone();
        Box::new(move |tree, subtrees| {
            ledger.lock().switch(|new, old| {
                *new = *old;
                new.sides[side].set(side, tree, subtrees.iter());
            });
        })
    }

    /// Makes the ledger name `handover`, which a successor is about to get. If the successor
    /// crashes while it starts, the kernel that takes over gets the same handover.
    pub fn hand_over(&self, handover: Option<&Handover>) {
        self.0.lock().switch(|new, _| match handover {
            Some(handover) => new.set(HANDOVER, handover),
            None => new.kind = NOTHING,
        });
    }
}
