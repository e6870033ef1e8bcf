//! Building the page allocator around what the net leads to, which may be all that a crash has left.

use baton_kho::salvage::{Loan, Remains};
use baton_kho::{Arrival, Handover, Incoming, Refusal, Violation};
use baton_mem::{Span, SpanSet};
use baton_recovery::{Legacy, Notary, Pair, Plan, Salvaged, Wreck};
use baton_store::{Journal, Store};
use baton_update::{Arrived, Files};
use spin::mutex::SpinMutex;

use super::inherit::{Inherited, Kept, Start};
use super::net::Net;
use super::participant::Borrowed;
use crate::Extension;
use crate::boot::{Builder, Started};
use crate::hop::Phase;

const KEEPS_CRASHING: Violation =
    Violation::Structure("the kernel that was to take over has crashed too");
/// The subtrees in which the kernel that crashed may have described its files to a successor. It
/// may have had memfds even if this build has none.
const SUBTREES_OF_FILES: &[&str] = &[baton_store::format::NAME, "LUO"];

/// What the start of memory leaves for the participant, which is made a little later.
pub struct Estate {
    pub net: Net,
    pub plans: &'static mut Pair<Plan>,
    pub notary: Notary,
    /// The place of this kernel, which is large enough for the one that would replace it.
    pub room: Span,
    pub kept: Kept,
    pub borrowed: Option<Borrowed>,
}

pub static ESTATE: SpinMutex<Option<Estate>> = SpinMutex::new(None);

/// The running page allocator, and what recovery has to know of its start.
struct Outcome {
    started: Started,
    /// The files of a kernel that crashed while it was serving.
    store: Option<Store>,
    borrowed: Option<Borrowed>,
}

impl From<Started> for Outcome {
    fn from(started: Started) -> Self {
        Self { started, store: None, borrowed: None }
    }
}

pub fn start_memory(builder: &mut Builder<'_>) -> Started {
    let Some(net) = Net::active() else { return start_without_net(builder) };
    // SAFETY: memory is started once.
    let mut inherited = unsafe { Inherited::new(net) };
    let kept = inherited.reserve(&builder.boot.ram, &mut builder.boot.early);

    // A kernel in rescue mode passes the data of a crash on through the net, with no handover.
    let outcome = if Start::get() == Start::Ordinary && !inherited.notary.is_live() {
        let found = builder.find_handover();
        borrow(builder, found)
    } else {
        start_from_ledger(builder, &mut inherited)
    };
    // Those pages get owners that free them some day, unlike all else that the boot has taken.
    for span in kept.iter() {
        builder.boot.used.remove(span);
    }

    if Start::get() != Start::Ordinary {
        // The script has run before, and may be what caused the crash.
        builder.boot.options.rc = None;
    }
    if Start::get() == Start::Rescue {
        // This image has now crashed twice. Its extension is its least tried code, so it is the
        // likeliest cause, and rescue mode has to come up without it.
        builder.boot.extension.start = Extension::NONE.start;
    }
    settle(inherited, outcome)
}

/// With no net there is no way back, so this starts as the core does, and then makes one.
fn start_without_net(builder: &mut Builder<'_>) -> Started {
    let started = builder.start_as_usual();
    // SAFETY: no net is active, and the loader's `setup_data` and command line have been read.
    match unsafe { Inherited::build(builder.boot) } {
        Some(inherited) => settle(inherited, started.into()),
        None => started,
    }
}

/// Fills [`ESTATE`], and gives the files their journal.
fn settle(mut inherited: Inherited, outcome: Outcome) -> Started {
    let Outcome { started, store, borrowed } = outcome;
    // SAFETY: the allocator was built with these pages in use, and without an owner.
    let kept = unsafe { inherited.take_kept(started.memory) };
    let Inherited { net, plans, notary, journal, room, .. } = inherited;
    *ESTATE.lock() = Some(Estate { net, plans, notary, room, kept, borrowed });
    let store = store.unwrap_or_else(|| Store::new(started.memory));
    Started { files: Files::recoverable(store, Some(journal)), ..started }
}

/// Starts around a handover that stays as it is, so that the predecessor can start from it again.
fn borrow(builder: &mut Builder<'_>, found: Result<Option<Arrival>, Refusal>) -> Outcome {
    let mut loan: Option<Loan> = None;
    // SAFETY: `start_around` passes the memory whose allocator has validated the handover.
    let started = builder.start_around(found, &mut |memory, validated| unsafe {
        match Incoming::borrow(memory, validated) {
            Ok((incoming, granted)) => {
                loan = Some(granted);
                incoming
            }
            // There is no memory for a copy of the tree. Going on without one beats giving up.
            Err(validated) => Incoming::new(memory, validated),
        }
    });
    let borrowed = loan.map(|loan| Borrowed { loan, blobs_of_wreck: None });
    Outcome { started, store: None, borrowed }
}

fn start_from_ledger(builder: &mut Builder<'_>, inherited: &mut Inherited) -> Outcome {
    let is_rescue = Start::get() == Start::Rescue;
    let refuse =
        |violation: Violation, handover: Option<Handover>| Err(Refusal { violation, handover });
    let found = match inherited.notary.read(&builder.boot.ram) {
        Err(violation) => refuse(violation, None),
        Ok(Legacy::Nothing) if is_rescue => refuse(KEEPS_CRASHING, None),
        Ok(Legacy::Nothing) => Ok(None),
        Ok(Legacy::Handover(handover)) if is_rescue => refuse(KEEPS_CRASHING, Some(handover)),
        Ok(Legacy::Handover(handover)) => Arrival::of(&builder.physical, handover).map(Some),
        Ok(Legacy::Live { handover, workspace, sides }) => {
            return salvage(builder, handover, workspace, sides, inherited.journal);
        }
    };
    borrow(builder, found)
}

/// Starts around the data of a kernel that crashed while it was serving.
fn salvage(
    builder: &mut Builder<'_>,
    handover: Handover,
    workspace: Option<Span>,
    sides: [Remains; 2],
    journal: &mut Journal,
) -> Outcome {
    // Files may lie in scratch, so only the old allocator's metadata is sure to be free.
    if let Some(span) = workspace {
        builder.boot.early.offer(span);
    }
    let scratch = handover.scratch.clone();
    let mut allocator = builder.allocator(&scratch);
    let wreck = match Start::get() {
        Start::Rescue => Err(KEEPS_CRASHING),
        Start::Ordinary | Start::Recovery => Wreck::validate(
            &builder.physical,
            &builder.boot.ram,
            &mut allocator,
            handover.clone(),
            sides,
            journal,
            SUBTREES_OF_FILES,
        ),
    };
    builder.hop.end(Phase::Validate);
    let wreck = match wreck {
        Ok(wreck) => wreck,
        Err(violation) => {
            let regions: SpanSet = scratch.regions().iter().copied().collect();
            let files = Wreck::footprint_of_files(&builder.physical, &regions, journal);
            // Rescue mode may use scratch only if it knows where the files lie in it.
            let is_scratch_usable = files.is_some() && regions.pages() > 0;
            // No FDT leads to this data. The address 0 says so to whoever looks for one.
            let handover = is_scratch_usable.then_some(Handover { fdt_addr: 0, ..handover });
            let refusal = Refusal { violation, handover };
            return builder.rescue(allocator, scratch, refusal, &files.unwrap_or_default()).into();
        }
    };
    // SAFETY: the validation has taken the wreck out of this allocator, in this very RAM.
    let (memory, salvaged) = unsafe {
        let memory = builder.finish(allocator, scratch);
        (memory, wreck.salvage(memory, journal))
    };
    // A failure leaves the wreck as it was, and the panic starts the next kernel in rescue mode.
    let Salvaged { incoming, loan, store, own_blobs } =
        salvaged.unwrap_or_else(|violation| panic!("cannot take over: {violation}"));
    Outcome {
        started: Started::new(memory, Arrived::Open(incoming)),
        store: Some(store),
        borrowed: Some(Borrowed { loan, blobs_of_wreck: Some(own_blobs) }),
    }
}
