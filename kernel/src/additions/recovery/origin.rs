//! Telling the boot where the data is after a crash, and what it has to keep for the next one.
//!
//! The boot takes the same steps with and without recovery. This module answers its questions from
//! the safety net:
//!
//! | the ledger says that the last kernel | the handover is |
//! | --- | --- |
//! | has jumped to this one | the one that the loader has attached |
//! | has crashed while it started | the one that that kernel was given, and has left unchanged |
//! | has crashed while it served | made from that kernel's radix trees, and the files are kept beside it |

use alloc::boxed::Box;

use baton_kho::salvage::HandoverNotes;
use baton_kho::{Arrival, Handover, Refusal, Validated, Violation};
use baton_mem::{Memory, PageAllocator, PhysMemory, SpanSet};
use baton_recovery::{LedgerState, Salvage, Standing};
use baton_store::Store;
use baton_update::Files;

use super::inherit::{Inherited, Start};
use super::participant::{KeptHandover, Recovery};
use crate::arch::power;
use crate::arch::trap::ResidentTables;
use crate::boot::{Found, FromLoader, Origin};
use crate::participants::ByType;
use crate::{Boot, Extension};

const KEEPS_CRASHING: Violation =
    Violation::Structure("the kernel that was to take over has crashed too");
/// The subtrees in which the crashed kernel may have described its files to a successor. That
/// kernel may have supported memfds even if this build does not.
const SUBTREES_OF_FILES: &[&str] = &[baton_store::format::NAME, "LUO"];

/// The origin of a kernel that has inherited no net. Such a kernel builds one, which protects both
/// itself and its successors.
pub struct WithoutNet;

impl Origin for WithoutNet {
    unsafe fn finish(
        self: Box<Self>,
        boot: &'static Boot,
        memory: &'static Memory,
        found: &mut Found<Validated>,
        participants: &mut ByType,
    ) -> Files {
        // SAFETY: no net is active, and the loader's `setup_data` and command line have been read.
        let Some(mut net) = (unsafe { Inherited::build(boot) }) else { return Files::new(memory) };
        if matches!(found, Ok(None)) {
            // The cold boot's kernel is the one that the user has installed.
            net.standing = Standing::Good;
        }
        // SAFETY: a new net leads to no pages.
        unsafe { Recovery::join(net, boot, memory, None, Store::new(memory), participants) }
    }
}

/// The origin of a kernel that has been entered with a net.
pub struct FromNet {
    inherited: Inherited,
    /// The copies of images, and the old initrd, that the net's plan leads to.
    images: SpanSet,
    /// The ledger's notes on the two handovers of a kernel that has crashed while it served. `keep`
    /// takes them out to check them.
    notes: Option<[HandoverNotes; 2]>,
    salvage: Option<Salvage>,
}

impl FromNet {
    pub fn new(inherited: Inherited) -> Self {
        Self { inherited, images: SpanSet::default(), notes: None, salvage: None }
    }

    fn find_in_ledger(&mut self, boot: &mut Boot, physical: &dyn PhysMemory) -> Found<Arrival> {
        let is_rescue = self.inherited.start == Start::Rescue;
        let refuse = |handover: Option<Handover>| Refusal { violation: KEEPS_CRASHING, handover };
        let state = self.inherited.ledger.read(&boot.ram);
        match state.map_err(|violation| Refusal { violation, handover: None })? {
            LedgerState::Nothing if is_rescue => Err(refuse(None)),
            LedgerState::Nothing => Ok(None),
            LedgerState::Handover(handover) if is_rescue => Err(refuse(Some(handover))),
            LedgerState::Handover(handover) => Arrival::of(physical, handover).map(Some),
            LedgerState::Live { handover, workspace, sides } => {
                // Files may lie in scratch, so only the old allocator's metadata is sure to be
                // free.
                boot.data_in_scratch = handover.scratch.spans();
                if let Some(span) = workspace {
                    boot.early.offer(span);
                }
                let [outgoing, _] = self.notes.insert(sides);
                if is_rescue {
                    return Err(refuse(Some(handover)));
                }
                Ok(Some(Arrival::after_crash(handover, outgoing.tree)))
            }
        }
    }
}

impl Origin for FromNet {
    fn resident_tables(&self) -> Option<ResidentTables> {
        Some(self.inherited.plans.net.resident_tables())
    }

    fn find(&mut self, boot: &mut Boot, physical: &dyn PhysMemory) -> Found<Arrival> {
        if self.inherited.start == Start::ToSwitchOff {
            power::exit(power::PANIC_STATUS);
        }
        self.images = self.inherited.reserve(&boot.ram, &mut boot.early);
        if self.inherited.start != Start::Ordinary {
            // The script has run before, and may be what caused the crash.
            boot.options.rc = None;
        }
        if self.inherited.start == Start::Rescue {
            // This image has now crashed twice. Its extension is its least tried code, so it is the
            // likeliest cause, and rescue mode has to come up without it.
            boot.extension.start = Extension::NONE.start;
        }
        // A kernel in rescue mode passes the data of a crash on through the ledger, so that counts
        // even after an ordinary jump.
        if self.inherited.start == Start::Ordinary && !self.inherited.ledger.is_live() {
            FromLoader.find(boot, physical)
        } else {
            self.find_in_ledger(boot, physical)
        }
    }

    fn keep(
        &mut self,
        boot: &mut Boot,
        physical: &dyn PhysMemory,
        allocator: &mut PageAllocator<'_>,
        found: &mut Found<Validated>,
    ) {
        // All else that the boot has reserved stays allocated for good. The images get owners that
        // free them later, so they must not be counted with the rest.
        boot.used = core::mem::take(&mut boot.used).without(self.images.iter());
        let Some(notes) = self.notes.take() else { return };
        let (ram, journal) = (&boot.ram, &*self.inherited.journal);
        if let Ok(Some(validated)) = found {
            let names = SUBTREES_OF_FILES;
            match Salvage::check(physical, ram, allocator, validated, notes, journal, names) {
                Ok(salvage) => self.salvage = Some(salvage),
                Err(violation) => {
                    *found =
                        Err(Refusal { violation, handover: Some(validated.handover().clone()) });
                }
            }
        }
        if let Err(Refusal { handover, .. }) = found {
            // Rescue mode may use scratch only if it knows where the files lie in it.
            let files = Salvage::footprint_of_files(physical, &boot.data_in_scratch, journal);
            let is_scratch_usable = files.is_some() && boot.data_in_scratch.pages() > 0;
            boot.data_in_scratch = files.unwrap_or_default();
            // No FDT describes this data, and the address 0 stands for that.
            let usable = handover.take().filter(|_| is_scratch_usable);
            *handover = usable.map(|handover| Handover { fdt_addr: 0, ..handover });
        }
    }

    unsafe fn finish(
        self: Box<Self>,
        boot: &'static Boot,
        memory: &'static Memory,
        found: &mut Found<Validated>,
        participants: &mut ByType,
    ) -> Files {
        // Until this kernel has started, a crash has to find the handover again as it is now.
        let (mut store, mut kept) = (Store::new(memory), None);
        if let Ok(Some(validated)) = found {
            if let Some(salvage) = self.salvage {
                // SAFETY: the caller vouches for the handover, and nothing has written the journal.
                let outcome =
                    unsafe { salvage.take_store(memory, validated, self.inherited.journal) };
                // A failure has changed nothing, and the panic starts a kernel in rescue mode.
                let original;
                (store, original) = outcome.unwrap_or_else(|it| panic!("cannot take over: {it}"));
                kept = Some(KeptHandover { original, own_blobs: Some(salvage.own_blobs) });
            // SAFETY: the caller vouches for the handover.
            } else if let Ok(original) = unsafe { validated.keep_original(memory) } {
                // If there is no memory to keep it, going on without is better than giving up.
                kept = Some(KeptHandover { original, own_blobs: None });
            }
        }
        // SAFETY: the allocator was built with the pages of the images in use, and without an
        // owner.
        unsafe { Recovery::join(self.inherited, boot, memory, kept, store, participants) }
    }
}
