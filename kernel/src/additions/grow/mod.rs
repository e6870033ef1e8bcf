//! More scratch, for a successor that does not fit: `kexec load --grow`, and `kho shrink`.
//!
//! The size of scratch is chosen at the cold boot, for kernels like the one that boots. Linux, or a
//! large initrd, may need much more. Files can move, so this clears a large piece of ordinary
//! memory of them, and hands that over as further scratch regions.

mod record;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;

use anyhow::{Context, Result, bail};
use baton_boot::grow;
use baton_boot::loader::{LoadError, Room};
use baton_kho::Handover;
use baton_mem::{IsolatedRange, Memory, Pages, ScratchSize, Size};
use baton_store::Store;
use baton_update::{Demand, Handovers, Hop, Loader, Participant};
use log::{info, warn};

use self::record::Growth;
use crate::files::FileView;
use crate::hooks::{Addition, Moment, Syntax};
use crate::hop::HopData;
use crate::loader::{ImageLoader, Load, Plan, Successor};
use crate::participants::{ByType, Participants};
use crate::pause::with_pauses;
use crate::shell::{Args, Command};
use crate::{Boot, Kernel, println};

const FLAG: &str = "--grow";

const COMMANDS: &[Command] = &[Command {
    name: "kho shrink",
    usage: "",
    help: "give back the scratch that --grow has added",
    run: shrink,
}];

pub struct Hooks;

impl Addition for Hooks {
    fn join(&self, _: &mut Boot, _: &HopData, participants: &mut ByType) {
        participants.0.push(Box::new(Growth::default()));
    }

    fn syntax(&self) -> Syntax {
        Syntax { commands: COMMANDS, load_flags: &[FLAG], ..Syntax::default() }
    }

    fn amend_plan(&self, kernel: &Kernel, load: &Load, plan: &mut Plan) -> Result<()> {
        let handovers = kernel.handovers();
        let Some(outgoing) = handovers.outgoing().filter(|_| handovers.hands_over()) else {
            return Ok(());
        };
        let loader = ImageLoader::for_load(kernel, load)?;
        // The outgoing handover may list scratch that has grown for a successor which this load
        // replaces. So the check uses this kernel's own scratch.
        let handover = Handover { scratch: kernel.memory.scratch().clone(), ..outgoing.handover() };
        let Err(LoadError::ScratchTooSmall { needed, largest, suggestion }) =
            loader.check(&plan.hop, Some(&handover))
        else {
            return Ok(());
        };
        if !load.flags.iter().any(|flag| flag == FLAG) {
            bail!(
                "it is too large for scratch: it needs {needed}, with {largest} in one piece; {FLAG} makes room, or a cold boot with kho_scratch={suggestion} will do"
            );
        }
        if let Some(growth) = kernel.participants().additions.get::<Growth>() {
            growth.to_record.set(regions_before_growth(kernel));
        }
        let movable = &mut kernel.store().blocks();
        let sites = grow::stake_out(kernel.memory, &plan.hop.image, loader.initrd_size, movable)?;
        plan.hop.scratch = Some(grow::grown(kernel.memory.scratch(), &sites));
        plan.loader = Box::new(GrowingLoader {
            loader,
            boot: kernel.boot,
            memory: kernel.memory,
            sites,
            regions: Vec::new(),
        });
        Ok(())
    }

    fn on(&self, kernel: &mut Kernel, moment: Moment) {
        if moment == Moment::Loaded
            && let Some((_, Hop { scratch: Some(grown), .. })) = kernel.update.loaded()
        {
            info!("its scratch has grown to {}", Size(grown.bytes()));
        }
        // If the successor that scratch has grown for has crashed, the user may want the memory
        // back.
        if moment == Moment::Prompt
            && kernel.participants().hop.crash_time.is_some()
            && kernel.is_kho_boot()
            && kernel.memory.scratch().regions().len() > regions_before_growth(kernel)
        {
            warn!("scratch stays as large as {FLAG} has made it: `kho shrink` gives that back");
        }
    }
}

/// How many regions scratch had before it grew. `--grow` adds its own behind those.
fn regions_before_growth(kernel: &Kernel) -> usize {
    let growth = kernel.participants().additions.get::<Growth>();
    let now = kernel.memory.scratch().regions().len();
    match growth.and_then(Growth::regions_before) {
        Some(recorded) => recorded,
        None if kernel.is_kho_boot() => guess_regions_at_cold_boot(kernel).min(now),
        None => now,
    }
}

/// Guesses how many regions scratch had before it grew, because Linux and older Batons pass grown
/// scratch on without a record. The guess is the number that a cold boot would make with this
/// kernel's options.
fn guess_regions_at_cold_boot(kernel: &Kernel) -> usize {
    let ram = kernel.memory.ram();
    let nodes = ram.nodes().iter().filter(|node| ram.pages_on(**node) > 0).count();
    let count = match kernel.boot.options.kho_scratch.as_deref().map(str::parse) {
        Some(Ok(ScratchSize::Fixed { global, per_node, .. })) => {
            1 + usize::from(global > 0) + if per_node > 0 { nodes } else { 0 }
        }
        _ => 2 + nodes,
    };
    // Such a predecessor may have sent the regions in any order, and a kernel has to keep one below
    // 4 GiB.
    let regions = kernel.memory.scratch().regions();
    count.max(1 + regions.iter().position(|region| region.end_addr() <= 1 << 32).unwrap_or(0))
}

fn shrink(kernel: &mut Kernel, args: Args) -> Result<()> {
    args.end()?;
    let count = regions_before_growth(kernel);
    kernel.update.shrink_scratch(count).context("cannot shrink scratch")?;
    println!("scratch has {}", Size(kernel.memory.scratch().bytes()));
    Ok(())
}

/// A loader that puts the successor into regions which are added to scratch. Dropping the loader
/// frees them.
struct GrowingLoader {
    loader: ImageLoader,
    boot: &'static Boot,
    memory: &'static Memory,
    /// The new regions while files may still lie in them.
    sites: Vec<IsolatedRange>,
    /// The new regions once the files have been moved out.
    regions: Vec<Pages>,
}

impl GrowingLoader {
    fn write(
        &mut self,
        view: FileView<'_>,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Successor> {
        let request = self.loader.request(hop, handover);
        let room = Room::reserve_in(self.memory, request, mem::take(&mut self.regions))?;
        self.loader.fill(room, view, hop)
    }

    fn pages_to_move(&self, store: &Store) -> u64 {
        self.sites.iter().map(|site| store.pages_to_vacate(site.span())).sum()
    }
}

impl Loader<Participants, Successor> for GrowingLoader {
    fn demand(
        &self,
        participants: &Participants,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Demand> {
        let to_move = self.pages_to_move(participants.files.store());
        Ok(Demand { to_move, ..self.loader.demand(participants, hop, handover)? })
    }

    fn make_room(
        &mut self,
        participants: &mut Participants,
        handovers: &mut Handovers,
    ) -> Result<()> {
        // Files cannot move while they are preserved for a successor that is loaded already.
        if self.pages_to_move(participants.files.store()) > 0 {
            participants.files.unpreserve(handovers, None);
        }
        for site in self.sites.drain(..) {
            let region =
                site.clear(|span| match participants.files.store().pages_to_vacate(span) {
                    0 => Ok(()),
                    _ => participants.files.store_mut().vacate(span),
                });
            self.regions.push(region?);
        }
        Ok(())
    }

    fn load(
        &mut self,
        participants: &Participants,
        handovers: &Handovers,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Successor> {
        self.write(FileView::new(participants, handovers, self.boot), hop, handover)
    }

    fn load_with_pauses(
        &mut self,
        participants: &mut Participants,
        handovers: &mut Handovers,
        hop: &Hop,
        handover: Option<&Handover>,
    ) -> Result<Successor> {
        with_pauses(participants, handovers, self.boot, |view| self.write(view, hop, handover))
    }
}
