//! Random sequences of all that can be asked of an update, against a model. Each hop is a
//! simulated kexec that poisons all other memory.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use baton_boot::{Image, Manifest};
use baton_kho::Handover;
use baton_mem::{Folio, Memory, Order, Pages, Span};
use baton_sim::Machine;
use baton_update::{
    Arrived, Demand, Files, Handovers, Hop, Loader, Participant, ParticipantList, Relay, Reserved,
    Shortage, Update,
};
use fastrand::Rng;

const CMDLINES: [&str; 2] = ["reserve_mem=8K:0:log", "reserve_mem=8K:0:log reserve_mem=20K:0:more"];

/// Fails when it is told to, after the relay has been preserved and before the files are.
#[derive(Default)]
struct Saboteur(bool);

impl Participant for Saboteur {
    fn preserve(&mut self, _: &mut Handovers, _: &Hop) -> Result<()> {
        ensure!(!std::mem::take(&mut self.0), "sabotage");
        Ok(())
    }
}

struct All(Reserved, Relay, Saboteur, Files);

impl ParticipantList for All {
    fn all(&self) -> Vec<&dyn Participant> {
        vec![&self.0, &self.1, &self.2, &self.3]
    }

    fn all_mut(&mut self) -> Vec<&mut dyn Participant> {
        vec![&mut self.0, &mut self.1, &mut self.2, &mut self.3]
    }
}

/// Its successor is some scratch, which it overwrites.
struct ImageLoader(&'static Memory, bool);

impl Loader<All, Pages> for ImageLoader {
    fn demand(&self, _: &All, _: &Hop, _: Option<&Handover>) -> Result<Demand> {
        Ok(Demand::default())
    }

    fn load(&mut self, _: &All, _: &Handovers, _: &Hop, _: Option<&Handover>) -> Result<Pages> {
        if std::mem::take(&mut self.1) {
            bail!("sabotage");
        }
        let mut pages = self.0.alloc_scratch(3 << 20, 1, Span::ALL, &mut ())?;
        pages.fill(0xee);
        Ok(pages)
    }
}

fn image(is_linux: bool) -> Image {
    let mut payload = vec![0; 1024];
    Manifest::new("model", &[4], &[1]).write_to_payload(&mut payload);
    let mut file = baton_boot::pack(&[], &payload, 4096).unwrap();
    if is_linux {
        (file[0x24c], file[0x7c0], file[0x980]) = (1, b'7', 0);
    }
    Image::parse(&&file[..]).unwrap()
}

#[derive(Clone, Default)]
struct Model {
    files: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The first byte of each region, be it asked for or a leftover.
    regions: BTreeMap<&'static str, u8>,
    asks_for_more: bool,
    /// Subtrees that nobody here knows: those that this kernel has added, and those that came in.
    published: Vec<String>,
    unclaimed: Vec<String>,
    loaded: Option<Hop>,
    written_since_load: bool,
}

struct Run {
    machine: Machine,
    update: Update<All, Pages>,
    model: Model,
    rng: Rng,
    /// How often each thing has happened.
    seen: BTreeMap<&'static str, u32>,
}

fn start(memory: &'static Memory, arrived: Arrived, cmdline: &str) -> Update<All, Pages> {
    let reserved = Reserved::new(baton_boot::Options::parse(cmdline).0.reserve_mem);
    let all = All(reserved, Relay, Saboteur::default(), Files::new(memory));
    let (update, failures) = Update::start(Handovers::new(memory, arrived, true), all);
    assert!(failures.is_empty(), "{failures:?}");
    update
}

impl Run {
    fn memory(&self) -> &'static Memory {
        self.update.handovers().memory()
    }

    fn step(&mut self) -> &'static str {
        let name = vec![b'a' + self.rng.u8(..20); self.rng.usize(250..252)];
        match self.rng.u8(..20) {
            0..5 => {
                let content = vec![self.rng.u8(..); self.rng.usize(..400_000) >> self.rng.u32(..8)];
                self.update.begin();
                let (all, handovers) = self.update.change();
                all.3.write(handovers, |editor, _| editor.put(&name, &content)).unwrap();
                self.model.files.insert(name, content);
                self.model.written_since_load = true;
                "write"
            }
            5 | 6 => {
                let (all, handovers) = self.update.change();
                assert_eq!(
                    all.3.remove(handovers, &name).is_ok(),
                    self.model.files.remove(&name).is_some()
                );
                "remove"
            }
            7 => {
                let byte = self.rng.u8(1..);
                for name in ["log", "more"] {
                    if let Some(bytes) = self.update.change().0.0.bytes_mut(name) {
                        bytes[0] = byte;
                        self.model.regions.insert(name, byte);
                    }
                }
                "write a region"
            }
            8 if self.model.published.len() + self.model.unclaimed.len() < 20 => {
                let name = format!("s{}", self.rng.u64(..));
                self.update
                    .change()
                    .1
                    .make_outgoing()
                    .unwrap()
                    .publish(&name, name.as_bytes())
                    .unwrap();
                self.model.published.push(name);
                "publish"
            }
            8 | 9 => {
                self.update.discard();
                self.model.unclaimed.clear();
                self.model.regions.retain(|name, _| *name == "log" || self.model.asks_for_more);
                "discard"
            }
            10 => {
                assert_eq!(self.update.unload(), self.model.loaded.take().is_some());
                "unload"
            }
            11 => {
                self.update.idle();
                let is_sealed = self.update.handovers().outgoing().unwrap().is_sealed();
                assert!(is_sealed || self.model.loaded.is_none());
                "idle"
            }
            12..15 => self.failed_load(),
            15..18 => {
                let (hop, mut loader) = (self.random_hop(), ImageLoader(self.memory(), false));
                let losses = self.update.load(hop.clone(), &mut loader).unwrap();
                let warns_of = |what: &str| losses.iter().any(|loss| loss.warning.contains(what));
                assert_eq!(warns_of("files end there"), hop.image.is_linux());
                assert!(self.model.unclaimed.iter().all(|name| warns_of(name) != hop.relay));
                self.model.written_since_load = false;
                if self.model.loaded.replace(hop).is_some() { "second load" } else { "load" }
            }
            _ => self.exec(),
        }
    }

    fn random_hop(&mut self) -> Hop {
        let mut hop = Hop::new("next", image(self.rng.u8(..6) == 0), CMDLINES[self.rng.usize(..2)]);
        hop.relay = self.rng.u8(..3) > 0;
        hop
    }

    fn failed_load(&mut self) -> &'static str {
        self.update.idle();
        let (hop, mut loader) = (self.random_hop(), ImageLoader(self.memory(), false));
        let look = |update: &Update<All, Pages>| {
            let outgoing = update.handovers().outgoing().unwrap();
            let mut names: Vec<_> =
                outgoing.subtrees().iter().map(|subtree| subtree.name.clone()).collect();
            names.sort();
            (
                names,
                outgoing.tree().census().pages(),
                update.loaded().map(|(pages, _)| pages.span()),
            )
        };
        let blocks =
            |update: &Update<All, Pages>| Vec::from_iter(update.participants().3.store().blocks());
        let (mut before, unmoved) = (look(&self.update), blocks(&self.update));
        let outcome = match self.rng.u8(..3) {
            0 if self.update.participants().3.store().pages_to_evacuate() > 0
                && !hop.image.is_linux() =>
            {
                let mut hoard: Vec<Folio> =
                    std::iter::from_fn(|| self.memory().alloc_folio(Order::PAGE).ok()).collect();
                let error = self.update.load(hop.clone(), &mut loader).unwrap_err();
                assert_eq!((look(&self.update), blocks(&self.update)), (before, unmoved));
                hoard.truncate(hoard.len() - error.downcast::<Shortage>().unwrap().0 as usize);
                self.update
                    .load(hop.clone(), &mut loader)
                    .expect("what it asked for has been freed");
                (self.model.loaded, self.model.written_since_load) = (Some(hop), false);
                return "load short of memory";
            }
            0 | 1 => {
                self.update.change().0.2.0 = true;
                assert!(self.update.load(hop, &mut loader).is_err());
                assert_eq!(blocks(&self.update), unmoved);
                "load that fails midway"
            }
            _ => {
                loader.1 = true;
                assert!(self.update.load(hop, &mut loader).is_err());
                "load that fails last"
            }
        };
        let after = look(&self.update);
        if blocks(&self.update) != unmoved {
            // Moving may have cut records, and so have changed the size of the index.
            before.1 = after.1;
        }
        assert_eq!(after, before);
        outcome
    }

    fn exec(&mut self) -> &'static str {
        let force = self.rng.u8(..4) == 0;
        let jumped = self.update.exec(force, |_, _, _, _| ());
        let Some(hop) = self.model.loaded.clone() else {
            assert!(jumped.is_err());
            return "exec with nothing loaded";
        };
        let model = &mut self.model;
        if hop.image.is_linux() && model.written_since_load && !model.files.is_empty() && !force {
            assert!(jumped.unwrap_err().to_string().contains("written since the load"));
            return "refused exec";
        }
        jumped.unwrap();
        let handover = self.update.handovers().outgoing().unwrap().handover();
        let (memory, incoming) = self.machine.warm_boot(handover).unwrap();
        std::mem::forget(std::mem::replace(
            &mut self.update,
            start(memory, Arrived::Open(incoming), &hop.cmdline),
        ));

        model.files.retain(|_, _| !hop.image.is_linux());
        model.unclaimed.retain(|_| hop.relay);
        model.unclaimed.append(&mut model.published);
        model.regions.retain(|name, _| *name == "log" || model.asks_for_more || hop.relay);
        (model.asks_for_more, model.loaded) = (hop.cmdline.contains("more"), None);
        if hop.relay { "relay" } else { "exec" }
    }

    fn check(&self) {
        let (all, handovers, model) =
            (self.update.participants(), self.update.handovers(), &self.model);
        let files = all
            .3
            .store()
            .files()
            .map(|file| (file.name().to_vec(), file.chunks().collect::<Vec<_>>().concat()));
        // A large store is adopted only at the end of the start.
        let is_awaited = handovers.has_unclaimed(baton_store::format::NAME);
        assert_eq!(all.3.count(), model.files.len() as u64);
        assert!(is_awaited || files.eq(model.files.clone()));
        for region in all.0.regions() {
            assert_eq!(
                all.0.bytes(&region.name).unwrap()[0],
                *model.regions.get(&region.name[..]).unwrap_or(&0)
            );
        }
        let incoming = handovers.incoming().into_iter();
        assert_eq!(
            incoming.clone().flat_map(|incoming| incoming.subtrees()).count(),
            model.unclaimed.len() + usize::from(is_awaited)
        );
        for (incoming, name) in incoming.cycle().zip(&model.unclaimed) {
            assert_eq!(incoming.blob(name), Ok(name.as_bytes()));
        }
        assert_eq!(self.update.loaded().is_some(), model.loaded.is_some());
        assert_eq!(handovers.outgoing().map_or(Ok(()), |outgoing| outgoing.check()), Ok(()));
    }

    /// Checks that every page is accounted for.
    fn finish(&mut self) {
        self.update.discard();
        self.update.unload();
        let (all, usage) = (self.update.participants(), self.memory().usage(None));
        let tree = self.update.handovers().outgoing().unwrap().tree().census();
        let files: u64 = all.3.store().blocks().map(|set| set.pages()).sum();
        let regions: u64 = all.0.regions().map(|region| region.size / 4096).sum();
        assert_eq!(tree.pages(), 3 + regions + self.model.published.len() as u64);
        assert_eq!(usage.free + tree.pages() + tree.nodes + files, usage.total);
    }
}

#[test]
fn an_update_behaves_like_its_model() {
    let mut seen = BTreeMap::new();
    for seed in 0..30 {
        let machine = Machine::new(48 << 20);
        let update = start(machine.cold_boot(), Arrived::Nothing, CMDLINES[0]);
        let mut run =
            Run { machine, update, model: Model::default(), rng: Rng::with_seed(seed), seen };
        for step in 0..150 {
            let what = run.step();
            println!("seed {seed}, step {step}: {what}");
            *run.seen.entry(what).or_default() += 1;
            run.check();
        }
        run.finish();
        seen = run.seen;
    }
    assert!(seen.len() == 16 && seen.values().all(|count| *count >= 5), "{seen:?}");
}

#[test]
fn a_lack_of_memory_is_not_called_a_refusal() {
    let lack = baton_kho::Error::Alloc(baton_mem::AllocError::OutOfMemory);
    let text = baton_update::RestoreFailure::new("mine", lack).to_string();
    assert!(text.contains("out of memory") && !text.contains("refused"), "{text}");
}
