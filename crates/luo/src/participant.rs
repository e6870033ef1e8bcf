//! The files as a participant that can reach Linux too.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};

use anyhow::{Context, Result, ensure};
use baton_boot::Options;
use baton_kho::Rehearsal;
use baton_mem::{AllocError, Folio, PAGE_SIZE};
use baton_store::Store;
use baton_update::{Demand, Files, Handovers, Hop, Loss, Participant};

use crate::SESSION;
use crate::abi::{BLOCK_FILES, MAX_BLOCKS, NAME, READERS, Root, VERSION};
use crate::adopt::{adopt, own_session};
use crate::export::Export;
use crate::sessions::{Luo, Memfd, Session};

/// Takes the place of [`Files`] in a roster, after the relay, and leaves it all hops but those on
/// which the files can travel as memfds.
pub struct Memfds {
    files: Files,
    may_adopt: bool,
    /// What came in and is sound, without the session that has become the store.
    arrived: Option<Luo>,
    /// With whether it leads on to those sessions.
    export: Option<(Export, bool)>,
    /// The files have changed since the load. Describing them all again is left to the jump, so
    /// that a write costs no more than usual.
    is_put_off: bool,
}

impl Memfds {
    /// Adopting a session changes what came in, so it is not allowed to a kernel that has only
    /// borrowed that.
    pub fn new(files: Files, may_adopt: bool) -> Self {
        Self { files, may_adopt, arrived: None, export: None, is_put_off: false }
    }

    /// The files, to read.
    pub fn store(&self) -> &Store {
        self.files.store()
    }

    /// See [`Files::count`].
    pub fn count(&self) -> u64 {
        self.files.count()
    }

    /// The files, to change.
    pub fn change(&mut self, handovers: &mut Handovers) -> &mut Files {
        self.is_put_off |= self.export.is_some();
        self.withdraw(handovers);
        &mut self.files
    }

    /// Whether the outgoing handover has the files as memfds.
    pub fn is_exported(&self) -> bool {
        self.export.is_some()
    }

    /// The sessions that came in and stay unclaimed.
    pub fn sessions(&self) -> &[Session] {
        self.arrived.as_ref().map_or(&[], |luo| &luo.sessions)
    }

    /// The file of those sessions whose name is `path`: `luo/SESSION/TOKEN`.
    pub fn find(&self, path: &str) -> Option<Memfd> {
        let (session, token) = path.strip_prefix("luo/")?.rsplit_once('/')?;
        self.arrived.as_ref()?.session(session.as_bytes())?.file(token.parse().ok()?).copied()
    }

    fn restore_sessions(&mut self, handovers: &mut Handovers) {
        handovers.restore(NAME, |incoming| {
            let blob = incoming.retrieve_subtree(NAME)?;
            let luo = Luo::claim(blob.addr, blob.size, incoming, &mut Rehearsal::new(incoming)?)?;
            let luo = self.arrived.insert(luo);
            let is_allowed = self.may_adopt || own_session(luo).is_none();
            ensure!(is_allowed, "session {SESSION} was not adopted when it came from Linux");
            adopt(luo, incoming, self.files.store_mut())
                .with_context(|| format!("session {SESSION}"))
        });
    }

    /// Why the files cannot travel to Linux on `hop`.
    fn obstacle(&self, handovers: &Handovers, hop: &Hop) -> Option<String> {
        let lacks = |option: &&str| !Options::is_on(&hop.cmdline, option);
        let missing: Vec<&str> = ["kho", "liveupdate"].into_iter().filter(lacks).collect();
        let is_known = hop.image.linux_version().is_some_and(|own| READERS.contains(&own));
        let relayed = (hop.relay && handovers.has_unclaimed(NAME)).then_some(self.arrived.as_ref());
        Some(if !handovers.hands_over() {
            "this kernel makes no handover".into()
        } else if !missing.is_empty() {
            format!("its command line lacks {}=on", missing.join("=on and "))
        } else if !is_known && !hop.memfd {
            format!(
                "{} is not known to read {VERSION}, and would panic if it cannot; --memfd insists",
                hop.image.release()
            )
        } else if relayed.is_some_and(|luo| luo.is_none()) {
            format!("the subtree {NAME} that is relayed was refused, and cannot take them")
        } else if relayed.flatten().is_some_and(|luo| luo.session(SESSION.as_bytes()).is_some()) {
            format!("a session {SESSION} is relayed already")
        } else if self.store().file_count() >= MAX_BLOCKS * BLOCK_FILES as u64 {
            "they are more than a session can hold".into()
        } else {
            return None;
        })
    }

    fn travel(&self, handovers: &Handovers, hop: &Hop) -> bool {
        hop.image.is_linux() && self.obstacle(handovers, hop).is_none()
    }

    fn relayed_root(&self, handovers: &Handovers, hop: &Hop) -> Option<Root> {
        self.arrived
            .as_ref()
            .filter(|_| hop.relay && handovers.has_unclaimed(NAME))
            .map(|luo| luo.root)
    }

    fn export(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        if self.export.is_some() || self.store().file_count() == 0 {
            return Ok(());
        }
        let relayed = self.relayed_root(handovers, hop);
        self.files.unpreserve(handovers, None);
        handovers.withhold(relayed.map(|_| NAME))?;
        let export = Export::new(self.files.store_mut(), handovers.make_outgoing()?, relayed);
        self.export =
            Some((export.inspect_err(|_| drop(handovers.withhold(None)))?, relayed.is_some()));
        Ok(())
    }

    fn withdraw(&mut self, handovers: &mut Handovers) {
        if let Some(((export, _), outgoing)) = self.export.take().zip(handovers.outgoing_mut()) {
            export.withdraw(self.files.store_mut(), outgoing);
            outgoing.trim();
            // If memory is too short to relay the root again, the relay tries once more.
            let _ = handovers.withhold(None);
        }
    }
}

impl Participant for Memfds {
    fn restore(&mut self, handovers: &mut Handovers) {
        self.files.restore(handovers);
        if handovers.has_unclaimed(NAME) {
            self.files.finish_restoring(handovers);
            self.restore_sessions(handovers);
        }
    }

    fn finish_restoring(&mut self, handovers: &mut Handovers) {
        self.files.finish_restoring(handovers);
    }

    fn preserve_always(&mut self, handovers: &mut Handovers) -> Result<()> {
        self.files.preserve_always(handovers)
    }

    fn check(&self, handovers: &Handovers, hop: &Hop) -> Result<()> {
        self.files.check(handovers, hop)
    }

    fn losses(&self, handovers: &Handovers, hop: &Hop) -> Vec<Loss> {
        let mut losses = self.files.losses(handovers, hop);
        match hop.image.is_linux().then(|| self.obstacle(handovers, hop)) {
            Some(None) => return vec![],
            Some(Some(obstacle)) => {
                losses.iter_mut().for_each(|loss| loss.warning += &format!(": {obstacle}"))
            }
            None if hop.memfd => {
                losses.push(Loss::notice("--memfd is for Linux, and has no effect".into()))
            }
            None => {}
        }
        losses
    }

    fn demand(&self, handovers: &Handovers, hop: &Hop) -> Demand {
        if !self.travel(handovers, hop) {
            return self.files.demand(handovers, hop);
        }
        let pages = if self.export.is_some() { 0 } else { Export::pages_for(self.store()) };
        // Twice the size of a handle covers the lists that the export keeps.
        let lists = (2 * pages * size_of::<Folio>() as u64).div_ceil(PAGE_SIZE);
        Demand { to_move: self.store().pages_to_evacuate(), in_the_way: 0, other: pages + lists }
    }

    fn preserve(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        match self.travel(handovers, hop) {
            true if self.is_put_off => Ok(()),
            true => self.export(handovers, hop),
            false => self.files.preserve(handovers, hop),
        }
    }

    fn evacuate(&mut self) -> Result<(), AllocError> {
        self.files.evacuate()
    }

    fn unpreserve(&mut self, handovers: &mut Handovers, next: Option<&Hop>) {
        self.is_put_off = false;
        let needed = next
            .filter(|hop| self.travel(handovers, hop))
            .map(|hop| self.relayed_root(handovers, hop).is_some());
        if needed.is_none() || needed != self.export.as_ref().map(|(_, leads_on)| *leads_on) {
            self.withdraw(handovers);
            self.files.unpreserve(handovers, next);
        }
    }

    fn depart(&mut self, handovers: &mut Handovers, hop: &Hop) -> Result<()> {
        if self.travel(handovers, hop) { self.export(handovers, hop) } else { Ok(()) }
    }

    fn discard(&mut self, handovers: &mut Handovers) -> u64 {
        self.arrived = None;
        self.withdraw(handovers);
        0
    }
}
